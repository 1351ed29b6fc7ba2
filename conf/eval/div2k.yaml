defaults: [common/protocol, _self_]

# Centre crops of the DIV2K validation pictures. Set root to DIV2K_valid_HR.zip or its unpacked folder.
name: div2k
images: 50  # the first so many; null is all
