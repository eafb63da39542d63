package integration

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"testing"
)

func TestFsckNamesARottenFileAfterALostIndex(t *testing.T) {
	t.Parallel()
	n := newCluster(t).add()
	good, bad := noise(1, 100_000), noise(2, 100_000)
	writeFile(t, n.path("good"), good)
	writeFile(t, n.path("bad\x1b"), bad)
	n.stop()
	must(t, os.RemoveAll(filepath.Join(n.data, "index")))
	n.start()
	wantText(t, n.ctl("fsck"), "2 files: all is sound")

	packs, err := filepath.Glob(filepath.Join(n.data, "packs", "*.pack"))
	must(t, err)
	for _, name := range packs {
		pack, err := os.ReadFile(name)
		must(t, err)
		if at := bytes.Index(pack, bad[:64]); at >= 0 {
			f, err := os.OpenFile(name, os.O_WRONLY, 0)
			must(t, err)
			_, err = f.WriteAt([]byte{^pack[at]}, int64(at))
			must(t, errors.Join(err, f.Close()))
		}
	}
	wantText(t, n.ctl("fsck", n.path("good")), "1 file: all is sound")
	stdout, stderr, err := n.tryCtl("fsck")
	if err == nil {
		t.Error("fsck succeeded")
	}
	wantText(t, stdout+stderr, "lost  ", `/bad\x1b"`, "1 lost")
	wantFile(t, n.path("good"), good)
}
