_target_: my_paper.scores.Charbonnier
knee: 0.1
