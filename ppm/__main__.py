from ppm.cli.main import main

main()
