package volume

import (
	"path"

	"github.com/fluidfs/fluidfs/meta"
)

// The helpers below work on paths from the top directory, and fail the test on error.

// place returns the directory of a path, and its last name.
func (n *node) place(name string) (dir meta.Ino, base string) {
	n.w.t.Helper()
	if above := path.Dir(name); above != "." {
		return n.stat(above).Ino, path.Base(name)
	}
	return meta.Root, name
}

func (n *node) stat(name string) meta.Inode {
	n.w.t.Helper()
	dir, name := n.place(name)
	a, err := n.Lookup(ctx, dir, name)
	n.w.check(err)
	return a.Inode
}

func (n *node) open(name string, access Access) *Handle {
	n.w.t.Helper()
	h, err := n.Open(ctx, n.stat(name).Ino, access)
	n.w.check(err)
	return h
}

func (n *node) close(h *Handle) {
	n.w.t.Helper()
	n.w.check(h.Flush(ctx))
	n.w.check(h.Release(ctx))
}

func (n *node) create(name, content string) {
	n.w.t.Helper()
	dir, name := n.place(name)
	h, _, err := n.CreateOpen(ctx, meta.Create{Dir: dir, Name: name, Mode: 0o644}, Access{Write: true})
	n.w.check(err)
	n.w.check(h.WriteAt(ctx, []byte(content), 0))
	n.close(h)
}

func (n *node) append(name, content string) {
	n.w.t.Helper()
	h := n.open(name, Access{Write: true})
	n.w.check(h.Append(ctx, []byte(content)))
	n.close(h)
}

func (n *node) rewrite(name, content string) {
	n.w.t.Helper()
	h := n.open(name, Access{Write: true, Truncate: true})
	n.w.check(h.WriteAt(ctx, []byte(content), 0))
	n.close(h)
}

func (n *node) want(name, want string) {
	n.w.t.Helper()
	h := n.open(name, Access{})
	n.wantRead(h, want)
	n.close(h)
}

func (n *node) names() []string { return n.namesIn(meta.Root) }

func (n *node) namesIn(dir meta.Ino) (names []string) {
	n.w.t.Helper()
	l := n.List(dir)
	defer l.Close()
	page, err := l.After(ctx, 0, 1000, false)
	n.w.check(err)
	for _, e := range page[dotEntries:] {
		names = append(names, e.Name)
	}
	return names
}

// issued returns how many ops the node has made in the top container.
func (n *node) issued() uint64 {
	next, _ := n.top.outbox.next()
	return next - 1
}

func (n *node) rename(from, to string) error {
	n.w.t.Helper()
	var op meta.Rename
	op.FromDir, op.FromName = n.place(from)
	op.ToDir, op.ToName = n.place(to)
	return n.Rename(ctx, op)
}

// wantRead checks what a handle reads.
func (n *node) wantRead(h *Handle, want string) {
	n.w.t.Helper()
	buf := make([]byte, len(want)+100)
	if read, err := h.ReadAt(ctx, buf, 0); err != nil || string(buf[:read]) != want {
		n.w.t.Errorf("a handle on node %d reads %q, %v; want %q", n.id, buf[:read], err, want)
	}
}
