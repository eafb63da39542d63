package integration

import (
	"errors"
	"io/fs"
	"os"
	"testing"

	"github.com/fluidfs/fluidfs/api"
)

func TestAMountShowsItsOwnNodesWritesByPathAtOnce(t *testing.T) {
	for name, mode := range map[string]string{"strong": "strong", "eventual": "eventual", "SLA": "strong<1m=1,eventual=0.5"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := newCluster(t).add("--api", "127.0.0.1:0", "--consistency", mode)
			b := dialBare(t, n.member().API, n.issue("--prefix", "/", "--rights", "read,write").Text)
			wantGone := func(name string) {
				t.Helper()
				if _, err := os.Stat(n.path(name)); !errors.Is(err, fs.ErrNotExist) {
					t.Errorf("%s: %v", name, err)
				}
			}
			// Each look leaves the kernel with something that the next write makes untrue.
			wantGone("f")
			for _, content := range []string{"first", "other", "longer than before"} {
				_, err := b.Put(b.ctx, &api.PutRequest{Path: "/f", Data: []byte(content)})
				must(t, err)
				wantFile(t, n.path("f"), []byte(content))
			}
			wantGone("g")
			_, err := b.Rename(b.ctx, &api.RenameRequest{Path: "/f", NewPath: "/g"})
			must(t, err)
			wantGone("f")
			writeFile(t, n.path("g"), []byte("mount"))
			_, err = b.append("/g", "+path", "1")
			must(t, err)
			wantFile(t, n.path("g"), []byte("mount+path"))
			_, err = b.Delete(b.ctx, &api.DeleteRequest{Path: "/g"})
			must(t, err)
			wantGone("g")

			if got := n.status().SLA; (got != nil) != (name == "SLA") || got != nil && (got.Reads == 0 || got.Utility != 1) {
				t.Errorf("status has %+v", got)
			}
		})
	}
}
