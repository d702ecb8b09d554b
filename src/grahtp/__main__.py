from grahtp.cli import script

script()
