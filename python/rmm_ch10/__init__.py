"""An IRIG 106 Chapter 10 removable memory module for your tests.

`Module` starts one, and `Client` speaks to the API of one that runs elsewhere. Under pytest, ask for the fixture `rmm`.
"""

from .client import ApiError, Client, Event, Faults, File, Finding
from .module import Module, ModuleError, find_program

__all__ = ["ApiError", "Client", "Event", "Faults", "File", "Finding", "Module", "ModuleError", "find_program"]
