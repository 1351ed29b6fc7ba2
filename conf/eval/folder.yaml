defaults: [common/protocol, _self_]

# The pictures or DICOM slices in and below the folder root.
name: folder
images: 50  # the first so many; null is all
