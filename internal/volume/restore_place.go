package volume

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/crc64"

	"golang.org/x/sync/errgroup"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
)

const (
	// maxBatch is how many files wait for one round of commits.
	maxBatch = 256
	// maxLinked is how many files' hard links are kept together. Others come back as copies.
	maxLinked = 256 << 10
)

// placement is a file that is waiting for its name or, if it is a directory, for its times.
type placement struct {
	destination
	was  meta.Relic
	over meta.Inode // what is to make way
	made

	unwritten bool
	// The first name of a file with several tells its siblings which inode it got.
	first, sibling *made
}

// made is the inode that a file gets, once there is one, or else why it gets none.
type made struct {
	ino    meta.Ino
	whyNot error
}

type linkKey struct {
	was meta.Ino
	in  ident.Container
}

// batch is what a restore has yet to finish, in the order of its walk.
type batch struct {
	queue   []*placement
	changed []promise // of which the kernel knows nothing
	links   map[linkKey]*made
}

func (b *batch) full() bool { return len(b.queue) >= maxBatch || len(b.changed) >= maxBatch }

func (b *batch) touch(at destination, over meta.Inode) {
	b.changed = append(b.changed, promise{dir: at.dir, name: at.name, isDir: over.IsDir(), ino: over.Ino})
}

// stage queues a file, and makes its inode if that can be done without a name.
func (r *restorer) stage(ctx context.Context, p *placement) error {
	r.queue = append(r.queue, p)
	if p.sibling != nil {
		return nil
	}
	if p.was.Linked && r.From == r.To {
		if survives, err := r.isLike(p.destination, p.was.Ino, p.was); survives || err != nil {
			p.ino = p.was.Ino // under another of its names
			return err
		}
	}
	if !p.was.IsRegular() {
		return nil
	}
	n, err := r.make(ctx, p.was, p.dir, "")
	p.ino, p.unwritten, p.was.Xattrs = n.Ino, p.was.Size > 0, nil
	return err
}

// make creates an inode with all of a file's attributes.
func (r *restorer) make(ctx context.Context, was meta.Relic, dir meta.Ino, name string) (meta.Inode, error) {
	a, err := r.v.Create(ctx, meta.Create{Dir: dir, Name: name, Mode: was.Mode, UID: was.UID, GID: was.GID, Device: was.Device, Target: was.Target})
	if err == nil {
		err = r.setAttrs(ctx, was, a.Ino, meta.FieldAtime|meta.FieldMtime)
	}
	for i := 0; i < len(was.Xattrs) && err == nil; i++ {
		err = r.v.SetXattr(ctx, meta.SetXattr{Ino: a.Ino, Name: was.Xattrs[i].Name, Value: was.Xattrs[i].Value})
	}
	return a.Inode, err
}

// setAttrs sets the mode and owners, which a parent may have had a say in, and some more.
func (r *restorer) setAttrs(ctx context.Context, was meta.Relic, ino meta.Ino, more meta.Fields) error {
	_, err := r.v.SetAttr(ctx, meta.SetAttr{
		Ino: ino, Fields: meta.FieldMode | meta.FieldUID | meta.FieldGID | more,
		Mode: was.Mode, UID: was.UID, GID: was.GID, Atime: was.Atime, Mtime: was.Mtime,
	})
	return err
}

// flush commits the content of the files that are queued, and then gives them their names.
func (r *restorer) flush(ctx context.Context) error {
	var writes errgroup.Group
	for _, p := range r.queue {
		if p.unwritten {
			writes.Go(func() error { return r.write(ctx, p) })
		}
	}
	if err := writes.Wait(); err != nil {
		return err
	}
	if len(r.changed) > 0 { // those of this batch are left to the next, or to the end
		if err := r.v.forget(ctx, r.changed...); err != nil {
			return err
		}
		r.changed = nil
	}
	for _, p := range r.queue {
		if err := r.place(ctx, p); err != nil {
			return fmt.Errorf("%q: %w", p.path, err)
		}
	}
	if r.queue = nil; r.Progress != nil {
		r.Progress(r.done)
	}
	return nil
}

// write gives a file its old recipe. That builds on no version, so all its blobs are secured
// afresh, and a collection that has taken any of them makes it fail.
func (r *restorer) write(ctx context.Context, p *placement) error {
	c, err := r.v.started(ctx, p.dir.Container())
	if err != nil {
		return err
	}
	t := &ticket{blobsSynced: true, op: meta.Op{Change: &meta.Write{
		Ino: p.ino, Recipe: p.was.Recipe, Mode: p.was.Mode, Mtime: p.was.Mtime, Ctime: c.cfg.Now(),
	}}}
	if !c.cfg.Eventual || c.inReach() {
		err = c.request(ctx, t)
	} else {
		err = c.issueAtHand(ctx, t, p.was.Recipe)
	}
	switch {
	case errors.Is(err, meta.ErrAbandoned), errors.Is(err, meta.ErrNotFound):
		p.made = made{whyNot: ErrCollected}
	case errors.Is(err, ErrNotAtHand):
		p.made = made{whyNot: err}
	default:
		return err
	}
	return nil
}

// issueAtHand is for a node that cannot ask whether old content has been collected. The file
// gets its name before the write commits, so that must not count on any other node's blobs.
func (c *Container) issueAtHand(ctx context.Context, t *ticket, content chunk.Recipe) error {
	if complete, err := c.blobs.Reclaim(ctx, content, chunk.Recipe{}); err != nil || !complete {
		return cmp.Or(err, ErrNotAtHand)
	}
	if err := c.blobs.Sync(); err != nil {
		return err
	}
	return c.issue(ctx, t)
}

func (r *restorer) place(ctx context.Context, p *placement) (err error) {
	if p.was.IsDir() {
		r.touch(p.destination, meta.Inode{Ino: p.ino})
		_, err := r.v.SetAttr(ctx, meta.SetAttr{Ino: p.ino, Fields: meta.FieldMtime, Mtime: p.was.Mtime})
		return err
	}
	if p.sibling != nil {
		p.made = *p.sibling
	}
	if p.whyNot != nil {
		err = p.whyNot
	} else if r.touch(p.destination, p.over); p.over.Ino == 0 {
		err = r.name(ctx, p, p.name)
	} else if err = r.obstacle(p.over); err == nil && p.over.Ino != p.ino {
		err = r.replace(ctx, p)
	}
	switch {
	case errors.Is(err, meta.ErrExists), errors.Is(err, meta.ErrIsDir):
		r.miss(p.destination, ErrOccupied)
	case p.whyNot != nil, errors.Is(err, ErrInUse):
		r.miss(p.destination, err)
	case err != nil:
		return err
	default:
		r.done.Files, r.done.Bytes = r.done.Files+1, r.done.Bytes+p.was.Recipe.Size()
	}
	if p.first != nil {
		*p.first = p.made
	}
	return nil
}

// name gives a file a name that is free, and makes it first if it is not a regular one.
func (r *restorer) name(ctx context.Context, p *placement, name string) error {
	if p.ino != 0 {
		r.changed = append(r.changed, promise{dir: p.dir, name: name, ino: p.ino})
		_, err := r.v.Link(ctx, meta.Link{Ino: p.ino, Dir: p.dir, Name: name})
		return err
	}
	n, err := r.make(ctx, p.was, p.dir, name)
	p.ino = n.Ino
	return err
}

// replace goes by way of a name that is the same each time, so that the next attempt clears
// away what an interrupted one has left.
func (r *restorer) replace(ctx context.Context, p *placement) error {
	passing := fmt.Sprintf(".fluid-restore-%016x", crc64.Checksum([]byte(p.name), crc64.MakeTable(crc64.ISO)))
	r.touch(destination{dir: p.dir, name: passing}, meta.Inode{})
	err := r.name(ctx, p, passing)
	if errors.Is(err, meta.ErrExists) {
		err = cmp.Or(r.v.Remove(ctx, meta.Remove{Dir: p.dir, Name: passing}), r.name(ctx, p, passing))
	}
	if err != nil {
		return err
	}
	return r.v.Rename(ctx, meta.Rename{FromDir: p.dir, FromName: passing, ToDir: p.dir, ToName: p.name})
}
