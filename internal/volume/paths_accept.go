package volume

import (
	"cmp"
	"context"
	"errors"
	"strings"

	"github.com/fluidfs/fluidfs/internal/bypath"
	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
)

// accept answers from an eventual node's view. It issues the ops that a mount would, so
// they are merged by the same rules. Only the last of them shows a file, and has the
// request's id. It is not for a Rename.
func (e *errand) accept(ctx context.Context) (receipt meta.Receipt, committed bool, err error) {
	c, id := e.from.c, meta.RequestID(e.ID)
	if receipt, found, err := c.receipt(id); found || err != nil {
		return receipt, true, cmp.Or(err, c.showCommitted(ctx))
	}
	t := new(ticket)
	write := &meta.Write{Replaces: e.Verb == bypath.Put, Appends: e.Verb == bypath.Append}
	if write.Recipe, err = e.fill(ctx, t); err == nil && e.Verb == bypath.Mkdir {
		err = disk.Room(c.cfg.Disk, 0)
	}
	if err == nil {
		receipt, err = e.issue(t, write)
	}
	if err != nil {
		return receipt, false, err
	}
	return receipt, false, cmp.Or(c.pool.Sync(), e.showInMount(ctx))
}

// issue lets no op of this node come between its look at the view and its own.
func (e *errand) issue(t *ticket, write *meta.Write) (receipt meta.Receipt, err error) {
	c, id, saw := e.from.c, meta.RequestID(e.ID), e.over.Edition()
	c.order.Lock()
	defer c.order.Unlock()
	if wait.Closed(c.removed) {
		return receipt, ErrStale
	}
	var repeats bool
	look := func(tree meta.Tree) (_ meta.Receipt, err error) {
		receipt, repeats, err = tree.Receipt(id)
		return receipt, err
	}
	if _, err := read(c, look); repeats || err != nil {
		return receipt, err
	}
	dir, err := read(c, e.findAgain)
	switch {
	case err != nil:
	case e.Verb == bypath.Append && e.over.Edition() != saw:
		err = meta.ErrOutdated
	case e.Verb == bypath.Delete:
		err = e.issueLast(&meta.Remove{Dir: dir.Ino, Name: e.from.Name, IsDir: e.over.IsDir()}, t)
	case e.over.Ino == 0:
		err = e.make(dir, write, t)
	case e.Verb != bypath.Mkdir:
		err = e.rewrite(write, t)
	}
	if err != nil {
		return receipt, err
	}
	return read(c, look)
}

// findAgain is find within the container. It returns the last directory on the way,
// or why the errand does not fit.
func (e *errand) findAgain(tree meta.Tree) (dir meta.Inode, err error) {
	at := &e.from.stop
	if at.Trail, err = meta.Follow(at.c.id, at.path, tree.LookupSettled); err != nil {
		return dir, err
	}
	if err := at.Err(); err != nil && (at.Entry.Ino != 0 || e.Verb == bypath.Delete) {
		return dir, err
	}
	switch e.over, err = at.occupant(tree); {
	case err != nil:
		return dir, err
	case e.over.Ino == 0:
	case e.Verb == bypath.Mkdir && !e.over.IsDir():
		return dir, meta.ErrExists
	case e.Verb < bypath.Mkdir && !e.over.IsRegular():
		return dir, meta.ErrIsDir
	}
	return tree.Inode(at.Dir())
}

func (e *errand) make(dir meta.Inode, write *meta.Write, t *ticket) error {
	name, rest := e.from.Name, e.from.Rest
	for rest != "" {
		create := meta.Heir(dir, true)
		create.Name = name
		op, err := e.issueStep(&create, new(ticket))
		if err != nil {
			return err
		}
		dir.Ino, dir.Mode = meta.LastInoOf(op.Change), create.Mode
		name, rest, _ = strings.Cut(rest, "/")
	}
	create := meta.Heir(dir, e.Verb == bypath.Mkdir)
	if e.Verb == bypath.Mkdir {
		create.Name = name
		return e.issueLast(&create, t)
	}
	op, err := e.issueStep(&create, new(ticket))
	if err != nil {
		return err
	}
	write.Ino, write.Mtime, write.Ctime = meta.LastInoOf(op.Change), op.Time, op.Time
	if _, err := e.issueStep(write, t); err != nil {
		return err
	}
	e.handOver()
	err = e.issueLast(&meta.Link{Ino: write.Ino, Dir: dir.Ino, Name: name}, new(ticket))
	if errors.Is(err, meta.ErrExists) {
		return meta.ErrOutdated // another node's has just arrived
	}
	return err
}

func (e *errand) rewrite(write *meta.Write, t *ticket) error {
	_, err := e.issueStep(&meta.RemoveXattr{Ino: e.over.Ino, Name: meta.CapabilityXattr}, new(ticket))
	if err != nil && !errors.Is(err, meta.ErrNoXattr) {
		return err
	}
	now := e.v.cfg.Now()
	write.Ino, write.Base, write.Mtime, write.Ctime = e.over.Ino, e.over.Version, now, now
	if err = e.issueLast(write, t); err == nil {
		e.handOver()
	}
	return err
}

func (e *errand) issueStep(change meta.Change, t *ticket) (meta.Op, error) {
	return e.from.c.pool.Issue(change, t.content())
}

func (e *errand) issueLast(change meta.Change, t *ticket) error {
	_, err := e.from.c.pool.IssueFor(meta.RequestID(e.ID), change, t.content())
	return err
}

// showInMount does for an eventual mount what recalls do for a strong one.
func (e *errand) showInMount(ctx context.Context) error {
	c := e.from.c
	c.view.mu.Lock()
	c.shifted()
	c.view.mu.Unlock()
	return e.v.forget(ctx, e.names()...)
}
