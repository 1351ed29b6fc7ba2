_target_: mine.Huber
threshold: 1.0
