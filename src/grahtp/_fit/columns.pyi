from grahtp.sensing.protocol import Sensing

class Columns:
    def __init__(self, A: Sensing, real: bool, most_stored: int, threads: int) -> None: ...
