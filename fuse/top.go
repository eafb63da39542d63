package fuse

import (
	"encoding/binary"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"

	"github.com/fluidfs/fluidfs/meta"
)

// top is the directory that a mount shows. The kernel knows it by a fixed node id,
// which makes it the one inode whose id may not be its number. Since the kernel
// walks ".." by itself, it never learns of anything above.
type top meta.Ino

// ino returns the inode that the kernel means by a node id.
func (t top) ino(id uint64) meta.Ino {
	if id == gofuse.FUSE_ROOT_ID {
		return meta.Ino(t)
	}
	return meta.Ino(id)
}

// id returns the kernel's name for an inode, if it can have one.
func (t top) id(ino meta.Ino) (_ uint64, has bool) {
	if ino == meta.Ino(t) {
		return gofuse.FUSE_ROOT_ID, true
	}
	return uint64(ino), ino != gofuse.FUSE_ROOT_ID
}

// address puts the inode's number in a request's header, so that no handler has to.
func (t top) address(request []byte) {
	id := request[nodeOffset:]
	binary.NativeEndian.PutUint64(id, uint64(t.ino(binary.NativeEndian.Uint64(id))))
}

// dirent lists an entry of a directory. The top is its own parent.
func (t top) dirent(dir uint64, e meta.Entry) gofuse.DirEntry {
	if meta.Ino(dir) == meta.Ino(t) && e.Name == ".." {
		e.Ino = meta.Ino(t)
	}
	return gofuse.DirEntry{Name: e.Name, Ino: uint64(e.Ino), Mode: e.Type, Off: e.Offset}
}
