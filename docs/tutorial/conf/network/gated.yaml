_target_: my_paper.network.GatedSmoother
width: 16
dilations: [1, 2, 4]
