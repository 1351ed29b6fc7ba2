_target_: mine.Backbone
backbone: resnet10t
stages: 2
kernel: 9
