cores: all
# Every output is written under another name and then moved, so after a kill it is safe to go on.
rerun-incomplete: true
nolock: true
