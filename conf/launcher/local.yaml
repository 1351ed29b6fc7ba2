name: local  # jobs run one after another, in this process
