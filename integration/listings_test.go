package integration

import (
	"fmt"
	"io"
	"os"
	"slices"
	"testing"
	"time"
)

// The kernel keeps listings without a timeout. It also drops one when it sees a
// new modification time, so the writer here puts the old time back.
func TestCachedListingsShowOtherNodesChanges(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	writer, reader := c.add(), c.add()
	for _, keptOpen := range []bool{false, true} {
		dir := fmt.Sprint(keptOpen)
		must(t, os.Mkdir(writer.path(dir), 0o755))
		var handle *os.File
		var want []string
		for i := range 6 { // from recalls to contention
			want = append(want, fmt.Sprint(i))
			writeFile(t, writer.path(dir, want[i]), nil)
			must(t, os.Chtimes(writer.path(dir), time.Unix(1, 0), time.Unix(1, 0)))
			for range 3 {
				if handle == nil {
					_, err := os.ReadDir(reader.path(dir)) // which takes the lease
					must(t, err)
					handle, err = os.Open(reader.path(dir))
					must(t, err)
				}
				_, err := handle.Seek(0, io.SeekStart)
				must(t, err)
				got, err := handle.Readdirnames(0)
				if must(t, err); !slices.Equal(got, want) {
					t.Fatalf("kept open: %v: the listing is %q, want %q", keptOpen, got, want)
				}
				if !keptOpen {
					must(t, handle.Close())
					handle = nil
				}
			}
		}
		if keptOpen {
			must(t, handle.Close())
		}
	}
}

// A listing leaves out names that are newer than it, so its end must not pass for
// the end of what the kernel is caching for a later one.
func TestAnOldListingDoesNotCutANewOneShort(t *testing.T) {
	t.Parallel()
	const files = 400
	n := newCluster(t).add()
	for i := range files {
		writeFile(t, n.path(fmt.Sprintf("%0100d", i)), nil)
	}
	begin := func() *os.File {
		dir, err := os.Open(n.mount)
		must(t, err)
		t.Cleanup(func() { _ = dir.Close() })
		_, err = dir.Readdirnames(1)
		must(t, err)
		return dir
	}
	old := begin()
	names(t, n.mount)
	writeFile(t, n.path("new"), nil)
	later := begin()
	_, err := old.Readdirnames(0)
	must(t, err)
	rest, err := later.Readdirnames(0)
	if must(t, err); !slices.Contains(rest, "new") || len(names(t, n.mount)) != files+1 {
		t.Error("the new name is missing")
	}
}
