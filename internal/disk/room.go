package disk

import (
	"fmt"
	"syscall"
)

// floorBytes is the free space that users' data must leave to logs and indexes.
const floorBytes = 32 << 20

// Room returns an error that wraps ENOSPC unless the disk can take that many
// bytes and still have some to spare. Asking before accepting users' data
// means that logs and indexes rarely meet a full disk.
func Room(fs FS, bytes int64) error {
	space, err := fs.Space()
	if err != nil {
		return err
	}
	if space.FreeBytes-bytes < floorBytes {
		return fmt.Errorf("%w: the data directory's disk has %d MiB free and must keep %d MiB; free some space on it",
			syscall.ENOSPC, space.FreeBytes>>20, floorBytes>>20)
	}
	return nil
}
