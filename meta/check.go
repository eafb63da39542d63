package meta

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/fluidfs/fluidfs/internal/codec"
)

// maxRooted bounds the memory of directories that are known to lead to the top.
const maxRooted = 1 << 16

// Fault is a broken invariant of the namespace. No op makes one.
type Fault struct {
	Ino Ino // that it concerns
	// Problem is a clause about that inode, in which names are quoted.
	Problem string
}

// Check reports each way in which the tables fail to describe one tree. It reads all
// of them, in constant memory, so the state must be one that does not change.
func (t Tree) Check(ctx context.Context, report func(Fault) error) error {
	info, err := t.Info()
	if err != nil {
		return err
	}
	k := &checker{Tree: t, top: TopOf(info.Container), report: report, rooted: map[Ino]bool{}}
	if _, found := k.find(k.top); !found {
		k.fault(k.top, "the container's top directory is missing")
	}
	k.each(ctx, inodes.key(), func(key, value []byte) { k.checkInode(ctx, key, value) })
	k.each(ctx, listings.key(), k.checkListing)
	k.each(ctx, entries.key(), k.checkEntry)
	k.each(ctx, backlinks.key(), k.checkBacklink)
	k.endNames()
	k.each(ctx, versions.key(), k.checkVersion)
	if usage, err := t.Usage(); k.sound(k.top, err) && usage != k.usage {
		k.fault(k.top, "the container counts %d inodes and %d bytes, and has %d and %d", usage.Inodes, usage.Bytes, k.usage.Inodes, k.usage.Bytes)
	}
	return k.err
}

// checker is one run of Check. After its first error, it reports nothing more.
type checker struct {
	Tree
	top    Ino
	report func(Fault) error
	err    error

	usage  Usage
	rooted map[Ino]bool
	// named is the inode whose backlinks are going by, and names counts them.
	named Ino
	names uint32
}

func (k *checker) fault(ino Ino, format string, args ...any) {
	if k.err == nil {
		k.err = k.report(Fault{ino, fmt.Sprintf(format, args...)})
	}
}

// sound reports whether a record of an inode was read. One that is malformed is a fault.
func (k *checker) sound(ino Ino, err error) bool {
	if errors.Is(err, codec.ErrMalformed) {
		k.fault(ino, "%v", err)
	} else {
		k.err = cmp.Or(k.err, err)
	}
	return err == nil
}

func (k *checker) each(ctx context.Context, prefix []byte, visit func(key, value []byte)) {
	err := k.Scan(prefix, nil, func(key, value []byte) bool {
		if k.err = cmp.Or(k.err, ctx.Err()); k.err == nil {
			visit(key, value)
		}
		return k.err == nil
	})
	k.err = cmp.Or(k.err, err)
}

// has reads a record. One that is malformed counts as absent: its own table tells of it.
func (k *checker) has(key []byte, fields func(*codec.Codec)) bool {
	value, found, err := k.Get(key)
	k.err = cmp.Or(k.err, err)
	return found && (fields == nil || codec.Decode(value, fields) == nil)
}

func (k *checker) find(ino Ino) (n Inode, found bool) {
	n.Ino = ino
	found = k.has(inodes.key(uint64(ino)), n.code)
	return n, found
}

// entry finds a name, also one that a transfer has reserved, which has no inode.
func (k *checker) entry(dir Ino, name string) (e Entry, found bool) {
	found = k.has(entries.named(name, uint64(dir)), e.code)
	return e, found
}

func (k *checker) checkInode(ctx context.Context, key, value []byte) {
	n := Inode{Ino: Ino(keyNumber(key, 0))}
	if !k.sound(n.Ino, decode(key, value, n.code)) || n.Links == 0 {
		return
	}
	if n.Ino != k.top && !k.has(linkOf(n.Ino, n.Parent, n.name).backlinkKey(), nil) {
		k.fault(n.Ino, "it does not have its name, %q in directory %d", n.name, n.Parent)
	}
	if n.isGraft() {
		return
	}
	k.usage.Inodes++
	switch {
	case n.IsDir():
		k.checkDirectory(ctx, n)
	case n.IsRegular():
		k.usage.Bytes += n.Size
		var v Version
		if n.Version != (OpID{}) && !k.has(versions.key(uint64(n.Ino), uint64(n.Version.Origin), n.Version.Seq), v.code) {
			k.fault(n.Ino, "its current version, %v, is missing", n.Version)
		} else if v.Recipe.Size() != n.Size {
			k.fault(n.Ino, "its size is %d, and that of its content is %d", n.Size, v.Recipe.Size())
		}
	}
}

func (k *checker) checkDirectory(ctx context.Context, dir Inode) {
	count, links := uint64(0), uint32(2)
	k.each(ctx, listings.key(uint64(dir.Ino)), func(_, value []byte) {
		var e Entry
		if count++; codec.Decode(value, e.code) == nil && e.IsDir() {
			links++
		}
	})
	if count != dir.entries || links != dir.Links {
		k.fault(dir.Ino, "it counts %d entries and %d links, and has %d and %d", dir.entries, dir.Links, count, links)
	}
	if k.onCycle(dir.Ino) {
		k.fault(dir.Ino, "it cannot be reached, since its parents form a cycle")
	}
}

// onCycle follows a directory's parents. Each step is checked elsewhere, so if they
// reach the top, the directory and all its entries can be reached from there.
func (k *checker) onCycle(dir Ino) bool {
	var passed []Ino
	for at := dir; at != k.top && !k.rooted[at]; {
		n, found := k.find(at)
		if !found || n.Links == 0 {
			return false
		}
		if passed, at = append(passed, at), n.Parent; at == passed[len(passed)/2] { // that one moves at half the pace
			return true
		}
	}
	if len(k.rooted) >= maxRooted {
		clear(k.rooted)
	}
	for _, at := range passed {
		k.rooted[at] = true
	}
	return false
}

func (k *checker) checkListing(key, value []byte) {
	var e Entry
	ino := Ino(keyNumber(key, 0))
	if !k.sound(ino, decode(key, value, e.code)) {
		return
	}
	if dir, found := k.find(ino); !found || !dir.IsDir() || dir.Links == 0 {
		k.fault(e.Ino, "its name, %q, is in %d, which is missing, removed or no directory", e.Name, ino)
	} else if e.Offset != keyNumber(key, 1) || e.Offset > dir.LastOffset {
		k.fault(ino, "its entry %q is out of place", e.Name)
	}
	if same, found := k.entry(ino, e.Name); !found || same.Ino != 0 && same != e {
		k.fault(ino, "it lists %q, which a lookup does not find", e.Name)
	}
	switch n, found := k.find(e.Ino); {
	case !found || n.departed():
		k.fault(ino, "its entry %q names inode %d, which is missing", e.Name, e.Ino)
	case n.Mode&TypeMask != e.Type || n.isGraft() != e.IsGraft():
		k.fault(e.Ino, "its type is not that of its entry %q", e.Name)
	case !k.has(linkOf(e.Ino, ino, e.Name).backlinkKey(), nil):
		k.fault(e.Ino, "it does not know of its name %q in directory %d", e.Name, ino)
	}
}

func (k *checker) checkEntry(key, value []byte) {
	var e, listed Entry
	dir, name := Ino(keyNumber(key, 0)), keyName(key, 1)
	if !k.sound(dir, decode(key, value, e.code)) || e.Ino == 0 {
		return
	}
	if !k.has(listings.key(uint64(dir), e.Offset), listed.code) || listed != e || e.Name != name {
		k.fault(dir, "it does not list its entry %q", name)
	}
}

func (k *checker) checkBacklink(key, _ []byte) {
	ino, dir, name := Ino(keyNumber(key, 0)), Ino(keyNumber(key, 1)), keyName(key, 2)
	if ino != k.named {
		k.endNames()
		k.named, k.names = ino, 0
	}
	k.names++
	if e, found := k.entry(dir, name); !found || e.Ino != 0 && e.Ino != ino {
		k.fault(ino, "it claims the name %q in directory %d, which has no such entry", name, dir)
	}
}

func (k *checker) endNames() {
	n, found := k.find(k.named)
	if !found {
		return
	}
	want := n.Links
	if n.IsDir() {
		want = min(want, 1)
	}
	if k.names != want {
		k.fault(n.Ino, "it has %d names, and its link count calls for %d", k.names, want)
	}
}

func (k *checker) checkVersion(key, value []byte) {
	var v Version
	ino := Ino(keyNumber(key, 0))
	if k.sound(ino, decode(key, value, v.code)) && !k.has(inodes.key(uint64(ino)), nil) {
		k.fault(ino, "it is missing, and has a version")
	}
}

// EachVersion visits the versions of a file or, for zero, those of all files, a file
// at a time. It passes over those that are malformed, of which Check tells.
func (t Tree) EachVersion(of Ino, visit func(Ino, OpID, Version) error) error {
	prefix := versions.key()
	if of != 0 {
		prefix = versions.key(uint64(of))
	}
	return t.each(prefix, nil, func(key, value []byte) error {
		var v Version
		if codec.Decode(value, v.code) == nil {
			return visit(Ino(keyNumber(key, 0)), keyOp(key, 1), v)
		}
		return nil
	})
}
