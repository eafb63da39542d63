package meta

import (
	"errors"
	"fmt"
	"strings"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/kv"
)

// Tree reads the namespace of one container. The store must not change during a call.
type Tree struct{ kv.Reader }

// read decodes the record under a key, or returns ErrNotFound.
func (t Tree) read(key []byte, fields func(*codec.Codec)) error {
	value, found, err := t.Get(key)
	if err != nil {
		return err
	}
	if !found {
		return ErrNotFound
	}
	return decode(key, value, fields)
}

// readOptional is read for a record whose absence means its zero value.
func (t Tree) readOptional(key []byte, fields func(*codec.Codec)) error {
	if err := t.read(key, fields); !errors.Is(err, ErrNotFound) {
		return err
	}
	return nil
}

func decode(key, value []byte, fields func(*codec.Codec)) error {
	if err := codec.Decode(value, fields); err != nil {
		return fmt.Errorf("metadata under key %x: %w", key, err)
	}
	return nil
}

// collect parses up to limit records that have a prefix, starting at from.
func collect[T any](t Tree, prefix, from []byte, limit int, parse func(key, value []byte) (T, error)) ([]T, error) {
	var items []T
	var parseErr error
	err := t.Scan(prefix, from, func(key, value []byte) bool {
		var item T
		item, parseErr = parse(key, value)
		items = append(items, item)
		return parseErr == nil && len(items) < limit
	})
	if err = errors.Join(err, parseErr); err != nil {
		return nil, err
	}
	return items, nil
}

// Inode returns an inode, whether or not it still has a name. Beside
// ErrElsewhere, only its Ino and MovedTo mean anything.
func (t Tree) Inode(ino Ino) (Inode, error) { return here(t.record(ino)) }

// record is Inode, but also for what stands in for an inode that is elsewhere.
func (t Tree) record(ino Ino) (Inode, error) {
	n := Inode{Ino: ino}
	err := t.read(inodes.key(uint64(ino)), n.code)
	return n, err
}

func here(n Inode, err error) (Inode, error) {
	if err == nil && n.MovedTo != 0 {
		err = ErrElsewhere
	}
	return n, err
}

// Lookup finds a name in a directory. It returns ErrInDoubt for one that a
// transfer has reserved, of which List still shows what it had before.
func (t Tree) Lookup(dir Ino, name string) (Entry, error) {
	var e Entry
	if len(name) > MaxNameBytes {
		return e, ErrNameTooLong
	}
	err := t.read(entries.named(name, uint64(dir)), e.code)
	if err == nil && e.Ino == 0 {
		err = ErrInDoubt
	}
	return e, err
}

// Resolve finds a slash-separated path from the container's top. It follows no
// links, and stops at a graft with ErrElsewhere.
func (t Tree) Resolve(path string) (Inode, error) {
	in, err := t.Info()
	if err != nil {
		return Inode{}, err
	}
	ino := TopOf(in.Container)
	for name := range strings.SplitSeq(path, "/") {
		if name == "" || name == "." {
			continue
		}
		e, err := t.Lookup(ino, name)
		if err != nil {
			return Inode{}, err
		}
		if ino = e.Ino; e.IsGraft() {
			break
		}
	}
	return t.Inode(ino)
}

// List returns up to limit entries of a directory, from those after an offset.
func (t Tree) List(dir Ino, afterOffset uint64, limit int) ([]Entry, error) {
	prefix, from := listings.key(uint64(dir)), listings.key(uint64(dir), afterOffset+1)
	return collect(t, prefix, from, limit, func(key, value []byte) (e Entry, err error) {
		err = decode(key, value, e.code)
		return e, err
	})
}

// Parents returns the directories that name an inode.
func (t Tree) Parents(ino Ino) (dirs []Ino, err error) {
	for after := Ino(0); ; after = dirs[len(dirs)-1] {
		name, found, err := t.nameOf(ino, after)
		if !found {
			return dirs, err
		}
		dirs = append(dirs, name.Dir)
	}
}

// nameOf returns an inode's first name in the directories numbered above one.
func (t Tree) nameOf(ino, after Ino) (name Link, found bool, err error) {
	err = t.Scan(backlinks.key(uint64(ino)), backlinks.key(uint64(ino), uint64(after)+1), func(key, _ []byte) bool {
		name, found = Link{Ino: ino, Dir: Ino(keyNumber(key, 1)), Name: keyName(key, 2)}, true
		return false
	})
	return name, found, err
}

// Place returns the first name that an inode or a graft has in this container
// or, if it has none, its last.
func (t Tree) Place(ino Ino) (Link, error) {
	n, err := t.record(ino)
	if err != nil {
		return Link{}, err
	}
	return t.placeOf(n)
}

func (t Tree) placeOf(n Inode) (Link, error) {
	if n.Links == 0 {
		return linkOf(n.Ino, n.Parent, n.name), nil
	}
	name, _, err := t.nameOf(n.Ino, 0)
	return name, err
}

// Path returns the path of a name in a directory, from the container's top.
func (t Tree) Path(dir Ino, name string) (string, error) {
	for !dir.IsTop() {
		n, err := t.Inode(dir)
		if err != nil {
			return "", err
		}
		at, err := t.placeOf(n)
		if err != nil {
			return "", err
		}
		dir, name = at.Dir, at.Name+"/"+name
	}
	return "/" + name, nil
}

// Version returns a version of a file. The zero id names the empty file.
func (t Tree) Version(ino Ino, id OpID) (v Version, err error) {
	if id != (OpID{}) {
		err = t.read(id.of(versions, ino), v.code)
	}
	return v, err
}

// Xattr returns an extended attribute, which the caller must not change.
func (t Tree) Xattr(n Inode, name string) ([]byte, error) {
	if n.xattrNamesBytes == 0 {
		return nil, ErrNoXattr
	}
	value, found, err := t.Get(xattrs.named(name, uint64(n.Ino)))
	if err == nil && !found {
		err = ErrNoXattr
	}
	return value, err
}

// XattrNames lists an inode's extended attributes.
func (t Tree) XattrNames(n Inode) ([]string, error) {
	if n.xattrNamesBytes == 0 {
		return nil, nil
	}
	return collect(t, xattrs.key(uint64(n.Ino)), nil, MaxXattrNamesBytes, func(key, _ []byte) (string, error) {
		return keyName(key, 1), nil
	})
}

// CheckFormat refuses a store that a newer release has written.
func (t Tree) CheckFormat() error {
	var version uint64
	err := t.readOptional(formats.key(), func(c *codec.Codec) { codec.Uint(c, &version) })
	if err == nil && version > format {
		err = newerFormat(version)
	}
	return err
}
