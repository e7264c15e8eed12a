from .running import run as run
from .store import load as load
from .store import save as save
