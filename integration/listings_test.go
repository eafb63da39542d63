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
