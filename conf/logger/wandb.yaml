mode: offline   # or online, disabled. CSV logs are written in any case.
project: airi-lightning
group: null     # By default the output folder's name, which a sweep's jobs share.
