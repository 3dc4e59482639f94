name: guided
width: 32
blocks: 1
