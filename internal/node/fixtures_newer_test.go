package node

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"hash/crc32"
	"maps"
	"path"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/kv"
	"github.com/fluidfs/fluidfs/internal/promise"
)

// later is a version that no format has reached.
const later = 99

// part is some of a data directory: the files that match a pattern or, with a key, a database.
type part struct {
	files string
	key   func([]byte) bool
	// under, if it is not empty, is how the keys of a part of the database begin.
	under string
}

func isKey(name string) func([]byte) bool {
	return func(key []byte) bool { return string(key) == name }
}

// isNamespaceVersion finds the key 'f' of a group's edition.
func isNamespaceVersion(key []byte) bool { return len(key) == 18 && key[0] == 'd' && key[17] == 'f' }

// The directory's own version is checked before anything is opened, and so guards every
// byte. The others guard what they are the version of.
func TestEachFormatOfALaterReleaseIsRefusedUntouched(t *testing.T) {
	replacing := func(old string, next string) func([]byte) []byte {
		return func(data []byte) []byte { return bytes.Replace(data, []byte(old), []byte(next), 1) }
	}
	byteAt := func(at int) func([]byte) []byte {
		return func(data []byte) []byte {
			return slices.Concat(data[:min(at, len(data))], []byte{later}, data[min(at+1, len(data)):])
		}
	}
	f := promise.Fixtures(t, "cluster")[0]
	database := replacing("fluidfs-kv ", "fluidfs-kv 9")
	for name, test := range map[string]struct {
		edit    part
		advance func([]byte) []byte
		guarded string // files, if more than those edited
	}{
		"the directory":   {part{files: identityFile}, replacing(`"format": `, `"format": 9`), "*"},
		"credentials":     {part{files: identityFile}, laterCredentials, ""},
		"log database":    {part{files: "log/CURRENT"}, database, "log/*"},
		"state database":  {part{files: "state/CURRENT"}, database, "state/*"},
		"index database":  {part{files: "index/CURRENT"}, database, "index/*"},
		"packs":           {part{files: "packs/*"}, laterPack, ""},
		"outbox":          {part{files: "outbox/*/*"}, byteAt(len("FLUIDBOX")), ""},
		"pins":            {part{files: "replication/pins"}, byteAt(0), ""},
		"collection":      {part{files: "replication/collection"}, byteAt(0), ""},
		"scrub":           {part{files: "replication/scrub"}, byteAt(0), ""},
		"cursors":         {part{files: "replication/*.held"}, byteAt(0), ""},
		"index":           {part{indexDir, isKey("v"), ""}, byteAt(0), "packs/*"},
		"consensus log":   {part{logDir, isKey("v"), ""}, byteAt(0), ""},
		"consensus state": {part{stateDir, isKey("v"), ""}, byteAt(0), ""},
		"pools":           {part{stateDir, isKey("Pv"), ""}, byteAt(0), ""},
		"namespace":       {part{stateDir, isNamespaceVersion, "d"}, byteAt(0), ""},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(w *world) {
				time.Sleep(time.Until(f.Written))
				c := w.inherit(f, "n1")
				c.edit(test.edit, test.advance)
				before, guarded := c.contents(test.edit), c.contents(part{files: test.guarded})
				if err := c.refusal(); !strings.Contains(fmt.Sprint(err), "upgrade FluidFS") {
					w.t.Errorf("the node says %v", err)
				}
				if !maps.Equal(c.contents(test.edit), before) || !maps.Equal(c.contents(part{files: test.guarded}), guarded) {
					w.t.Error("the node has changed what it cannot read")
				}
			})
		})
	}
}

func laterCredentials(data []byte) []byte {
	who, _ := parseIdentity(data)
	who.Credentials[0] = later
	data, _ = json.Marshal(who)
	return data
}

func laterPack(data []byte) []byte {
	header := binary.LittleEndian.AppendUint32([]byte("fluidpak"), later)
	copy(data, binary.LittleEndian.AppendUint32(header, crc32.Checksum(header, crc32.MakeTable(crc32.Castagnoli))))
	return data
}

// refusal starts a node, and returns why it does not run.
func (c *computer) refusal() error {
	n, err := Open(c.w.t.Context(), c.configure())
	if err != nil {
		return err
	}
	select {
	case <-n.Failed():
	case <-time.After(simTimeout):
	}
	return n.tearDown()
}

// contents returns all of a part, by name or by key. The pattern "*" takes in every file.
func (c *computer) contents(p part) map[string]string {
	found := map[string]string{}
	if p.key != nil {
		db, err := kv.Open(c.disk, p.files, kv.Options{WriteBufferBytes: 64 << 10})
		c.w.must(err)
		c.w.must(db.Scan([]byte(p.under), nil, func(key, value []byte) bool {
			found[string(key)] = string(value)
			return true
		}), db.Close())
		return found
	}
	for left := []string{"."}; len(left) > 0; left = left[1:] {
		if data, err := disk.ReadFile(c.disk, left[0]); err != nil {
			names, err := c.disk.List(left[0])
			c.w.must(err)
			for _, name := range names {
				left = append(left, path.Join(left[0], name))
			}
		} else if matches, _ := path.Match(p.files, left[0]); matches || p.files == "*" {
			found[left[0]] = string(data)
		}
	}
	return found
}

func (c *computer) edit(p part, change func([]byte) []byte) {
	var batch kv.Batch
	was := c.contents(p)
	for name, data := range was {
		if p.key == nil {
			c.w.must(disk.WriteFile(c.disk, name, change([]byte(data))))
		} else if p.key([]byte(name)) {
			batch.Put([]byte(name), change([]byte(data)))
		}
	}
	if p.key != nil {
		db, err := kv.Open(c.disk, p.files, kv.Options{WriteBufferBytes: 64 << 10})
		c.w.must(err)
		c.w.must(db.Write(&batch), db.Close())
	}
	if maps.Equal(c.contents(p), was) {
		c.w.t.Fatal("the fixture has no such thing")
	}
}
