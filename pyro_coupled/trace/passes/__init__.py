"""Each turns a tape into an equivalent one."""
