name: compact
width: 32
blocks: 1
sharpen: true
