package disk_test

import (
	"syscall"
	"testing"

	"github.com/fluidfs/fluidfs/internal/disk"
)

// An encrypted file knows its size by what its writes report, and could not cut off
// pages that it had not been told of.
func TestAFailedWriteCountsWhatItStored(t *testing.T) {
	const limit = 1 << 30 // stands for a full disk, and is far above this process's other files
	f, err := disk.OS(t.TempDir()).Create("f")
	must(t, err)
	defer f.Close()
	var was syscall.Rlimit
	must(t, syscall.Getrlimit(syscall.RLIMIT_FSIZE, &was))
	must(t, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &syscall.Rlimit{Cur: limit, Max: was.Max}))
	n, err := f.WriteAt(make([]byte, 300), limit-100)
	must(t, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &was))
	if wantError(t, err, syscall.EFBIG); n != 100 {
		t.Fatalf("it reports %d bytes, and stored 100", n)
	}
}
