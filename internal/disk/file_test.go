package disk_test

import (
	"math/rand/v2"
	"strings"
	"syscall"
	"testing"

	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/disk/disktest"
)

func TestWriteFileIsAtomicAndDurable(t *testing.T) {
	before, after := strings.Repeat("a", 9000), strings.Repeat("b", 20_000)
	rng := rand.New(rand.NewPCG(1, 1))
	for n := 0; ; n++ {
		mem := disktest.New()
		must(t, disk.WriteFile(mem, "file", []byte(before)))
		check := func() {
			for range 20 {
				if got, err := disk.ReadFile(mem.Crash(rng), "file"); string(got) != before && string(got) != after {
					t.Fatalf("a power loss left %d mixed bytes: %v", len(got), err)
				}
			}
		}
		mem.OnSync(check)
		mem.FailAfter(n, syscall.EIO)
		err := disk.WriteFile(mem, "file", []byte(after))
		if mem.FailurePending() {
			must(t, err)
			wantFile(t, mem.Crash(nil), "file", after)
			return
		}
		wantError(t, err, syscall.EIO)
		check()
		if names, _ := mem.List("."); len(names) != 1 || mem.OpenFiles() != 0 {
			t.Fatalf("a failure left %q, with %d open", names, mem.OpenFiles())
		}
	}
}
