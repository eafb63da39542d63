package integration

import (
	"bytes"
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/fluidfs/fluidfs/chunk"
)

// stored returns the files in the node's data directory, but for the ballast.
func (n *node) stored() map[string][]byte {
	n.t.Helper()
	files := map[string][]byte{}
	must(n.t, filepath.WalkDir(n.data, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() && entry.Name() != "ballast" {
			files[path], err = os.ReadFile(path)
		}
		if errors.Is(err, fs.ErrNotExist) {
			return nil // a running node removes files
		}
		return err
	}))
	return files
}

// legible says which of the things a search of the data directory finds.
func (n *node) legible(things map[string][]byte) []string {
	n.t.Helper()
	found := map[string]bool{}
	for path, data := range n.stored() {
		for what, thing := range things {
			if bytes.Contains(data, thing) || bytes.Contains([]byte(path), thing) {
				found[what] = true
			}
		}
	}
	return slices.Sorted(maps.Keys(found))
}

// offline runs a command of fluidfs that works on a stopped node, and returns what it says.
func (n *node) offline(wantStatus int, args ...string) string {
	n.t.Helper()
	cmd := n.command(n.t.Context(), "fluidfs", args)
	out, err := cmd.CombinedOutput()
	if cmd.ProcessState.ExitCode() != wantStatus {
		n.t.Fatalf("%q gives %v, want the status %d:\n%s", args, err, wantStatus, out)
	}
	return string(out)
}

func TestAnEncryptedDataDirectoryShowsNothing(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	keyFile := func(name, text string) string {
		writeFile(t, filepath.Join(c.dir, name), []byte(text))
		return "--key-file=" + filepath.Join(c.dir, name)
	}
	key, fromWindows, other := keyFile("key", "correct horse\n"), keyFile("same", "\ufeffcorrect horse\r\n"), keyFile("other", "battery staple")
	core := c.add()
	edge := c.addEdge(key)
	edge.ctl("sync")

	const name, attribute = "merger-with-Qzx", "codeword-Jvw"
	content := noise(1, 100_000)
	hash := chunk.Sum(content)
	things := map[string][]byte{
		"name": []byte(name), "xattr": []byte(attribute), "content": content[50:82], "hash": hash[:], "credentials": []byte(`"credentials"`),
	}
	wantNothing := func(n *node, when string) {
		t.Helper()
		if found := n.legible(things); len(found) > 0 {
			t.Errorf("%s, %s shows %q", when, n.name, found)
		}
	}
	plant := func(path string) {
		writeFile(t, path, content)
		must(t, unix.Setxattr(path, "user.note", []byte(attribute), 0))
	}
	core.stop()
	plant(edge.path(name))
	wantNothing(edge, "with work that cannot commit")
	edge.kill()
	core.start()
	edge.start(fromWindows)
	edge.ctl("pin", edge.path(name))
	edge.ctl("sync")
	wantFile(t, core.path(name), content)
	plant(core.path(name + "2"))
	core.ctl("sync")
	edge.stop()
	wantNothing(edge, "after a stop")
	if found := core.legible(things); len(found) != len(things) {
		t.Errorf("the same search of a plain node finds only %q", found)
	}

	wantText(t, core.offline(1, "encrypt", key), "in use")
	core.kill()
	refuses := func(want string, args ...string) {
		t.Helper()
		before := core.stored()
		if wantText(t, core.offline(1, args...), want); !maps.EqualFunc(core.stored(), before, bytes.Equal) {
			t.Errorf("%q changed the data directory", args)
		}
	}
	refuses("is not encrypted", "serve", key)
	core.offline(0, "encrypt", other)
	wantNothing(core, "once it is encrypted")
	refuses("is encrypted: give its key", "serve")
	core.offline(0, "rekey", other, "--new-key-file", filepath.Join(c.dir, "key"))
	refuses("key or passphrase is wrong", "serve", other)
	wantText(t, core.recover(1, key), "Core nodes kept: n1")
	core.start(key)
	wantFile(t, core.path(name), content)
	plant(core.path(name + "3"))
	wantNothing(core, "with work in the outbox")
}
