package pool

import (
	"fmt"
	"slices"
	"strings"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/kv"
	"github.com/fluidfs/fluidfs/meta"
)

func (n *node) issue(change meta.Change) meta.Op {
	n.t.Helper()
	op, err := n.Issue(change, Content{})
	check(n.t, err)
	return op
}

func (n *node) create(dir meta.Ino, name string, kind uint32) meta.Ino {
	n.t.Helper()
	return n.issue(&meta.Create{Dir: dir, Name: name, Mode: kind | 0o755}).Change.(*meta.Create).Ino
}

func (n *node) mkdir(dir meta.Ino, name string) meta.Ino {
	n.t.Helper()
	return n.create(dir, name, meta.TypeDir)
}

// recipeOf stands for content by its length alone.
func recipeOf(length int64) (r chunk.Recipe) {
	data := codec.Encode(func(c *codec.Codec) {
		var depth, parts, offset, rest = uint8(0), uint8(1), int64(0), int64(0)
		codec.Uint(c, &depth)
		codec.Uint(c, &parts)
		c.Int(&length)
		c.Int(&length)
		c.Fixed((&chunk.Hash{1})[:])
		c.Int(&offset)
		c.Int(&rest)
	})
	if err := codec.Decode(data, r.Code); err != nil {
		panic(err)
	}
	return r
}

func (n *node) write(ino meta.Ino, length int64) meta.Op {
	n.t.Helper()
	var now meta.Inode
	n.read(func(t meta.Tree) (err error) {
		now, err = t.Inode(ino)
		return err
	})
	n.blobs.put(length)
	op, err := n.Issue(&meta.Write{Ino: ino, Recipe: recipeOf(length), Base: now.Version, Replaces: true}, Content{Bytes: length})
	check(n.t, err)
	return op
}

func (n *node) file(dir meta.Ino, name string, length int64) meta.Ino {
	n.t.Helper()
	ino := n.create(dir, name, meta.TypeRegular)
	n.write(ino, length)
	return ino
}

func (n *node) read(read func(meta.Tree) error) {
	n.t.Helper()
	n.viewMu.RLock()
	err := read(meta.Tree{Reader: n.View()})
	n.viewMu.RUnlock()
	check(n.t, err)
}

// tree lists the view, as in "dir/ dir/file:3".
func (n *node) tree() (list string) {
	n.t.Helper()
	n.read(func(t meta.Tree) (err error) {
		list, err = listTree(t)
		return err
	})
	return list
}

func (n *node) committed() string {
	n.t.Helper()
	list, err := listTree(meta.Tree{Reader: kv.Prefixed(n.db, statePrefix)})
	check(n.t, err)
	return list
}

func listTree(t meta.Tree) (string, error) {
	var paths []string
	var walk func(dir meta.Ino, path string) error
	walk = func(dir meta.Ino, path string) error {
		list, err := t.List(dir, 0, 1<<30)
		for i := 0; i < len(list) && err == nil; i++ {
			if e := list[i]; e.IsDir() {
				paths = append(paths, path+e.Name+"/")
				err = walk(e.Ino, path+e.Name+"/")
			} else {
				var n meta.Inode
				n, err = t.Inode(e.Ino)
				paths = append(paths, fmt.Sprintf("%s%s:%d", path, e.Name, n.Size))
			}
		}
		return err
	}
	err := walk(top, "")
	slices.Sort(paths)
	return strings.Join(paths, " "), err
}

func (n *node) keys(t table) (count int) {
	check(n.t, scan(n.db, t.prefix(), func(_, _ []byte) error {
		count++
		return nil
	}))
	return count
}

func carryAll(ids []meta.OpID) (int, error) { return len(ids), nil }

// offer returns all that a node has for another, as it arrives there.
func (n *node) offer(to *node) (all []Entry) {
	n.t.Helper()
	check(n.t, n.Sync())
	mine, err := n.Summary(nil)
	check(n.t, err)
	theirs, err := to.Summary(mine.Vector)
	check(n.t, err)
	var got Summary
	check(n.t, codec.Decode(codec.Encode(theirs.Code), got.Code))
	for more := true; more; {
		var page []Entry
		page, more, err = n.Missing(got, 300, nil)
		check(n.t, err)
		got.Vector.Include(page)
		for _, e := range page {
			all = append(all, Entry{})
			check(n.t, codec.Decode(codec.Encode(e.Code), all[len(all)-1].Code))
		}
	}
	return all
}

func (n *node) accept(offered []Entry) int {
	n.t.Helper()
	stored, err := n.Accept(offered, carryAll)
	check(n.t, err)
	return stored
}

func (n *node) give(to *node) int {
	n.t.Helper()
	return to.accept(n.offer(to))
}
