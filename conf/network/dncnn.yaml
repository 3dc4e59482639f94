name: dncnn
depth: 20
width: 64
