# The first pictures or DICOM slices in and below the folder root. images=null takes all.
defaults: [common/protocol, _self_]

name: folder
images: 50
