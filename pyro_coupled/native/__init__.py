"""Running a tape as native loops, with one chain in each lane of the processor's vectors."""
