package node

import (
	"bytes"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/fluidfs/fluidfs/internal/disk"
)

func TestRotInAnEncryptedPackCostsOnlyTheBlobsNearIt(t *testing.T) {
	simulate(t, func(w *world) {
		c, rng, want := w.core("a", encrypted), rand.NewChaCha8([32]byte{}), map[string]string{}
		for _, name := range []string{"first", "second", "third"} {
			data := make([]byte, 100_000)
			_, _ = rng.Read(data)
			want[name] = string(data)
			must(w.t, c.write(name, want[name]))
			c.commit()
		}
		c.stop()
		packs, err := c.disk.List(packsDir)
		must(w.t, err)
		pack, err := disk.ReadFile(c.disk, packsDir+"/"+packs[0])
		must(w.t, err)
		pack[len(pack)/2] ^= 1
		must(w.t, disk.WriteFile(c.disk, packsDir+"/"+packs[0], pack))

		c.start()
		w.settle()
		for name, content := range want {
			if got, err := c.read(name); (err != nil) != (name == "second") || err == nil && got != content {
				w.t.Errorf("%s gives %d bytes and %v", name, len(got), err)
			}
		}
	})
}

func TestASecretThatCannotServeChangesNothing(t *testing.T) {
	dir := t.TempDir()
	must(t, identity{Format: format, Stage: founding, Name: "n"}.write(disk.OS(dir)))
	before, err := os.ReadFile(filepath.Join(dir, identityFile))
	must(t, err)
	secret := Secret{File: filepath.Join(dir, "key"), Get: func(bool) ([]byte, error) { return []byte("a passphrase"), nil }}
	_, recoveryErr := Recovery{DataDir: dir, Secret: secret}.Run(t.Context())
	for want, err := range map[string]error{
		"inside the data directory":   Encrypt(t.Context(), dir, secret),
		"not a node's data directory": Encrypt(t.Context(), filepath.Join(dir, "absent"), secret),
		"give it a key":               Rekey(dir, secret, secret),
		"leave out --key-file":        recoveryErr,
	} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	names, err := disk.OS(dir).List(".")
	must(t, err)
	if after, err := os.ReadFile(filepath.Join(dir, identityFile)); len(names) != 1 || !bytes.Equal(after, before) {
		t.Errorf("the directory has changed, and holds %q: %v", names, err)
	}
}
