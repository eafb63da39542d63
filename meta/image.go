package meta

import (
	"crypto/sha256"
	"errors"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/codec"
)

// MaxImageBytes leaves room for other ops in the command that carries an Image.
// Only extended attributes can make one that large.
const MaxImageBytes = 512 << 10

// Image is all of a file that goes with it to another container.
type Image struct {
	Inode  Inode
	Recipe chunk.Recipe
	xattrs []SetXattr
}

func (im *Image) code(c *codec.Codec) {
	codec.Uint(c, &im.Inode.Ino)
	im.Inode.code(c)
	im.Recipe.Code(c)
	codec.Slice(c, &im.xattrs, func(x *SetXattr, c *codec.Codec) {
		c.String(&x.Name)
		c.String(&x.Value)
	})
}

// digest stands for an image in the log of its source, which has the original.
type digest [sha256.Size]byte

func (im *Image) digest() digest { return sha256.Sum256(codec.Encode(im.code)) }

// image returns ErrCrossContainer for a file that cannot leave.
func (t Tree) image(n Inode, all Sessions) (Image, error) {
	if n.IsDir() || n.Links != 1 {
		return Image{}, ErrCrossContainer
	}
	held, locksErr := t.Locks(n.Ino, all)
	version, versionErr := t.Version(n.Ino, n.Version)
	names, err := t.XattrNames(n)
	if err := errors.Join(locksErr, versionErr, err); err != nil {
		return Image{}, err
	}
	im := Image{Inode: n, Recipe: version.Recipe}
	for _, name := range names {
		value, err := t.Xattr(n, name)
		if err != nil {
			return Image{}, err
		}
		im.xattrs = append(im.xattrs, SetXattr{Name: name, Value: string(value)})
	}
	if len(held) > 0 || len(codec.Encode(im.code)) > MaxImageBytes {
		return Image{}, ErrCrossContainer
	}
	return im, nil
}

// valid reports whether an image can be made an inode, which a Finish must not fail to do.
func (im *Image) valid() bool {
	for _, x := range im.xattrs {
		if !validXattrName(x.Name) {
			return false
		}
	}
	n := im.Inode
	return n.Ino != 0 && !n.Ino.IsTop() && !n.IsDir() && n.Links == 1
}

// unpack returns the file as a new inode of this container, with no name yet.
// Version ids mean nothing outside their container, so its content is the op's.
func (t *txn) unpack(im *Image, ino Ino) (Inode, error) {
	was := im.Inode
	n := Inode{
		Ino: ino, Mode: was.Mode, UID: was.UID, GID: was.GID, Atime: was.Atime, Mtime: was.Mtime,
		Target: was.Target, Size: int64(len(was.Target)), Device: was.Device, Hops: was.Hops + 1,
	}
	stale, err := t.XattrNames(Inode{Ino: ino, xattrNamesBytes: 1}) // from an earlier stay
	if err != nil {
		return n, err
	}
	for _, name := range stale {
		t.Writes.Delete(xattrs.named(name, uint64(ino)))
	}
	for _, x := range im.xattrs {
		if _, err := x.set(t, &n); err != nil {
			return n, err
		}
	}
	if n.IsRegular() {
		(&Write{Recipe: im.Recipe, Mode: was.Mode, Mtime: was.Mtime}).store(t, &n)
		n.Altered, n.Truncated = t.id, t.id
	}
	return n, nil
}
