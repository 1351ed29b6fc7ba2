# Centre crops of the DIV2K validation pictures. Set root to DIV2K_valid_HR.zip or its unpacked folder.
defaults: [common/protocol, _self_]

name: div2k
images: 50
