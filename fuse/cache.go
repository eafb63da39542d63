package fuse

import (
	"encoding/binary"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"

	"github.com/fluidfs/fluidfs/meta"
)

// kernelCache asks the kernel to drop what it has cached.
type kernelCache struct {
	conn      *conn
	canExpire bool // since Linux 6.2
}

// ExpireEntry makes the kernel ask again before it uses a name. Where it can only
// remove entries, those of directories are left alone: removing one unmounts what
// is below it, and makes getcwd fail there.
func (c kernelCache) ExpireEntry(dir meta.Ino, name string, isDir bool) bool {
	id, has := c.conn.top.id(dir)
	if !has {
		return true
	}
	body := gofuse.NotifyInvalEntryOut{Parent: id, NameLen: uint32(len(name))}
	if c.canExpire {
		body.Flags = gofuse.EXPIRE_ONLY
	} else if isDir {
		return false
	}
	notify(c.conn, gofuse.NOTIFY_INVAL_ENTRY, body, name+"\x00")
	return true
}

// DropAttrs makes the kernel ask for an inode's attributes again.
func (c kernelCache) DropAttrs(ino meta.Ino) { c.DropPages(ino, -1, 0) }

// DropPages drops a file's attributes, and pages.
func (c kernelCache) DropPages(ino meta.Ino, at, length int64) {
	if id, has := c.conn.top.id(ino); has {
		notify(c.conn, gofuse.NOTIFY_INVAL_INODE, gofuse.NotifyInvalInodeOut{Ino: id, Off: at, Length: length}, "")
	}
}

func notify[Body gofuse.NotifyInvalEntryOut | gofuse.NotifyInvalInodeOut](c *conn, code int32, body Body, tail string) {
	header := gofuse.OutHeader{Status: -code}
	header.Length = uint32(binary.Size(header) + binary.Size(body) + len(tail))
	message, _ := binary.Append(nil, binary.NativeEndian, header) // their sizes are fixed
	message, _ = binary.Append(message, binary.NativeEndian, body)
	c.write(append(message, tail...))
}
