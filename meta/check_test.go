package meta

import (
	"context"
	"slices"
	"strings"
	"testing"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/kv"
)

func faultsOf(state kv.Reader) (problems []string, err error) {
	err = Tree{state}.Check(context.Background(), func(f Fault) error {
		problems = append(problems, f.Problem)
		return nil
	})
	return problems, err
}

// furnished has directories in each other, and a file with two names.
func furnished(t *testing.T) (c *container, outer, inner, file Ino) {
	c = newContainer(t)
	c.ops(1, &Share{}, &Resign{})
	outer = c.create(Root, "outer", TypeDir)
	inner = c.create(outer, "inner", TypeDir)
	file = c.create(inner, "\xff\n", TypeRegular)
	c.ops(1, &Write{Ino: file, Recipe: hole(7), Replaces: true}, &Link{Ino: file, Dir: Root, Name: "again"})
	if problems := must(faultsOf(c.store)); problems != nil {
		t.Fatalf("a sound tree has faults: %q", problems)
	}
	return c, outer, inner, file
}

func TestCheckMissesNoRecordThatIsGoneOrGarbled(t *testing.T) {
	c, _, _, _ := furnished(t)
	for _, in := range []table{inodes, entries, listings, backlinks, versions} {
		_ = c.Scan(in.key(), nil, func(key, _ []byte) bool {
			gone, garbled := kv.NewOverlay(c.store), kv.NewOverlay(c.store)
			gone.Delete(key)
			if garbled.Put(key, []byte{0xff}); in == backlinks { // whose key is all that counts
				garbled.Put(append(slices.Clone(key), 'x'), []byte{0})
			}
			for _, state := range []kv.Reader{gone, garbled} {
				problems := must(faultsOf(state))
				if text := strings.Join(problems, ""); text == "" || strings.ContainsAny(text, "\n\ufffd") {
					t.Errorf("damage under key %q gave %q", key, problems)
				}
			}
			return true
		})
	}
}

func TestCheckNamesTheFault(t *testing.T) {
	c, outer, inner, file := furnished(t)
	for _, test := range []struct {
		want   string
		ino    Ino
		change func(*Inode)
	}{
		{"link count calls for 3", file, func(n *Inode) { n.Links++ }},
		{"link count calls for 0", file, func(n *Inode) { n.Links = 0 }},
		{"its size is 8", file, func(n *Inode) { n.Size++ }},
		{"counts 4 inodes and 7 bytes, and has 4 and 8", file, func(n *Inode) { n.Size++ }},
		{"its type", file, func(n *Inode) { n.Mode = TypeFIFO }},
		{"counts 2 entries", outer, func(n *Inode) { n.entries++ }},
		{"and 4 links", outer, func(n *Inode) { n.Links++ }},
		{"out of place", outer, func(n *Inode) { n.LastOffset = 0 }},
		{"removed", inner, func(n *Inode) { n.Links = 0 }},
		{"cycle", outer, func(n *Inode) { n.Parent = inner }},
	} {
		state, n := kv.NewOverlay(c.store), must(c.Inode(test.ino))
		test.change(&n)
		state.Put(inodes.key(uint64(n.Ino)), codec.Encode(n.code))
		if problems := must(faultsOf(state)); !strings.Contains(strings.Join(problems, "\n"), test.want) {
			t.Errorf("got %q, want one with %q", problems, test.want)
		}
	}
}
