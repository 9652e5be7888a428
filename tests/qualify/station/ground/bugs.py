"""The planted bugs, in no particular order."""

from enum import Enum


class Bug(Enum):
    """A mistake that goes unnoticed with an ordinary cartridge. Its value is a number and the wire to run it on."""

    NONE = (0, "")
    """Makes no mistake."""

    EXPECTS_STATUS_WITH_DATA = (1, "iscsi")
    """Takes a separate SCSI Response to a READ for a failure, since good status usually comes with the data."""

    COMPARES_ONLY_NAMES = (2, "iscsi")
    """Compares only names before the erase, and so misses a file that has grown or been replaced."""

    PING_IS_AN_ERROR = (3, "iscsi")
    """Expects only data and status after a command, and gives up when the target sends a NOP-In."""

    EXPECTS_NO_WARNINGS = (4, "ftp")
    """Waits for exactly `S 01 00 00`, which a module with a low battery never sends."""

    NEEDS_SIZE_COMMAND = (5, "ftp")
    """Relies on SIZE, which belongs to the optional RFC 3659."""

    STAYS_IN_ASCII_MODE = (6, "ftp")
    """Sends TYPE I only at login, although each listing switches to TYPE A."""

    NO_TELNET_NEGOTIATION = (7, "iscsi")
    """Treats Telnet as plain ASCII over TCP, and crashes if the module offers an option."""

    REPLACES_SUFFIX = (8, "ftp")
    """Names each copy with `with_suffix`, so that `run.1` and `run.2` overwrite each other."""

    RETRIES_BAD_BLOCK_FOREVER = (9, "iscsi")
    """Repeats a READ after a medium error, with no limit on the attempts."""

    IGNORES_RESIDUAL = (10, "iscsi")
    """Takes a READ with GOOD status to have filled its buffer, however few bytes came."""

    EXPECTS_ASCENDING_FILES = (11, "iscsi")
    """Looks for overlaps without sorting the entries, and so refuses files that are not in address order."""

    SIGNED_FILE_SIZE = (12, "iscsi")
    """Reads FileSize as signed, so that a size that is not given becomes -1 and the file is saved empty."""

    NO_SYNC_BEFORE_ERASE = (13, "iscsi")
    """Erases while the copies are only in the page cache, where a power cut or a late write error loses them."""

    STOPS_AT_DELETED_ENTRY = (14, "iscsi")
    """Takes an entry with no blocks for the end of its directory block, and so misses the files behind it."""

    EXPECTS_NOTHING_LEFT = (15, "iscsi")
    """Reports a failed erase if any file remains, although the setup file must remain."""

    ONE_RECEIVE_PER_REPLY = (16, "ftp")
    """Takes whatever one `recv` returns for the whole reply to a dot command."""

    IGNORES_ERASE_REPLY = (17, "ftp")
    """Judges the erase by `.STATUS` alone, so that a refused `.ERASE` looks like a finished one."""

    REFUSED_LISTING_IS_EMPTY = (18, "ftp")
    """Takes any 450 or 550 to a listing for "no files", and so reports success with nothing saved."""

    ANY_STATE_ENDS_ERASE = (19, "iscsi")
    """Takes the erase to have succeeded once the module is no longer busy, even if its state is FAIL."""

    NAME_NEEDS_TERMINATOR = (20, "iscsi")
    """Looks for the NUL that ends a name, which a name of 56 characters does not have."""

    SPLITS_LIST_AT_SPACES = (21, "ftp")
    """Takes the last word of each LIST line for the name, which is wrong for a name with a space."""

    NO_FTP_TIMEOUT = (22, "ftp")
    """Leaves `ftplib` without a timeout, and waits for ever for a module that has gone silent."""

    LISTS_ONLY_ONCE = (23, "ftp")
    """Erases without listing the cartridge again, and so loses a file that arrived during the download."""

    NAMES_BY_TIME = (24, "iscsi")
    """Names each copy by its creation time in seconds, so that files with the same time overwrite each other."""

    SKIPS_EXISTING_NAME = (25, "ftp")
    """Takes a file as saved if the folder has its name, even if that came from an earlier cartridge."""

    BUSY_IS_GOOD = (26, "iscsi")
    """Takes every status but CHECK CONDITION for success, and so saves an unfilled buffer after BUSY."""

    DROPS_FULL_LAST_BLOCK = (27, "iscsi")
    """Keeps `size % block_size` bytes of the last block, which is none of it if the file fills that block."""

    RETRY_APPENDS = (28, "ftp")
    """Fetches a file again after a broken transfer, but leaves the first attempt's bytes in front."""

    SAVES_RESERVED_BLOCKS = (29, "iscsi")
    """Trims only the last of FileBlkCnt blocks, and so saves blocks that were reserved and never used."""

    PARSES_EVERY_DATE = (30, "iscsi")
    """Parses each file's date and time, without allowing for the dashes that stand for unknown parts."""

    ONLY_FIXED_SENSE = (31, "iscsi")
    """Reads all sense data in the fixed format, and so finds the wrong key in the descriptor format."""

    DROPS_TOTAL_LINES = (32, "ftp")
    """Drops every listing line with `total` in it to be rid of the summary, and so misses a file with such a name."""

    CHAIN_ONLY_ASCENDS = (33, "iscsi")
    """Ends the directory at any forward link that is not higher, and so misses a block at a lower address."""

    KEEPS_TELNET_OPEN = (34, "ftp")
    """Leaves one Telnet connection idle during the download, and fails if the module has dropped it."""

    STAT_SN_OVERFLOWS = (35, "iscsi")
    """Adds one to StatSN without wrapping, and crashes when the target's count reaches the top of 32 bits."""

    SKIPS_FILES_WITHOUT_SYNC = (36, "iscsi")
    """Takes a file that does not open with a packet's sync pattern for no recording, and erases it unsaved."""

    ONE_LINE_FTP_REPLIES = (37, "ftp")
    """Takes each line for a whole FTP reply, and falls out of step after a reply of several lines."""

    CAPACITY_OFF_BY_ONE = (38, "iscsi")
    """Takes the last block's address for the number of blocks, and so refuses a cartridge that is full to the end."""

    CHECKS_BEFORE_WAITING = (39, "ftp")
    """Makes its last listing before it waits for a busy module, and so loses a file that arrives during the wait."""

    IGNORES_COMMAND_WINDOW = (40, "iscsi")
    """Sends commands without regard to MaxCmdSN, so that a target with a closed window discards them."""

    TRIMS_TRAILING_ZEROS = (41, "iscsi")
    """Strips zeros from the last block of a file whose size is not given, although they may be data."""

    LOGS_IN_FOR_EACH_FILE = (42, "ftp")
    """Opens a session for each file and closes none until the end, and so runs into a module's limit on sessions."""

    ONE_LOGIN_ROUND = (43, "iscsi")
    """Takes the first successful Login Response for the end of the login, even if the target has more to negotiate."""

    FIXED_ERASE_TIME = (44, "iscsi")
    """Gives an erase thirty seconds in all, and reports a failure although the module shows steady progress."""

    SKIPS_SUBFOLDERS = (45, "ftp")
    """Passes over folders in the listing without a word, and so erases the files in them unsaved."""

    READS_PAST_END = (46, "iscsi")
    """Always reads a full buffer and discards the excess, and so fails on unreadable blocks that no file uses."""

    PADS_ONLY_LOGIN = (47, "iscsi")
    """Skips padding only after login text, and loses its place after sense data that is no multiple of four bytes."""

    DIVIDES_BY_SIZE = (48, "ftp")
    """Divides by a file's size to show progress, and crashes on an empty file."""

    ONLY_LUN_0 = (49, "iscsi")
    """Looks for the disk only at LUN 0, and so refuses a module that has it at LUN 32."""

    ONE_BURST_PER_READ = (50, "iscsi")
    """Expects status after the first Data-In with the F bit, and fails if a short MaxBurstLength splits a READ."""

    @property
    def wire(self) -> str:
        return self.value[1]
