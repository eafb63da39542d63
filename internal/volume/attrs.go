package volume

import (
	"context"
	"errors"
	"time"

	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
)

// Now returns the time that the volume stamps files with.
func (v *Volume) Now() time.Time { return v.cfg.Now() }

// SetAttr changes attributes, and returns the inode.
func (v *Volume) SetAttr(ctx context.Context, op meta.SetAttr) (Answer, error) {
	var in *Container
	set := func() error {
		return v.follow(ctx, op.Ino, func(c *Container) error {
			in = c
			return c.do(ctx, &op)
		})
	}
	var err error
	if f := v.files.find(op.Ino); f == nil || op.Fields&(meta.FieldMtime|meta.FieldMode) == 0 {
		err = set()
	} else {
		// The draft will be published after this op, and must not undo it.
		err = f.turn.do(ctx, func() error {
			if err := set(); err != nil {
				return err
			}
			f.attrsSet(op)
			return nil
		})
	}
	if err != nil {
		return Answer{}, err
	}
	return in.changed(ctx, target{ino: op.Ino})
}

func (f *file) attrsSet(op meta.SetAttr) {
	setsMtime := op.Fields&meta.FieldMtime != 0
	if setsMtime {
		f.mtimeSet.Store(true)
	}
	if d := f.draft; d != nil {
		if setsMtime {
			d.mtime = op.Mtime
		}
		if op.Fields&meta.FieldMode != 0 {
			d.mode = op.Mode
		}
		f.summarize()
	}
}

// IsWritten reports whether a file is open for writing on this node.
func (v *Volume) IsWritten(ino meta.Ino) bool {
	f := v.files.find(ino)
	return f != nil && f.writers.Load() > 0
}

// Unprivilege clears a file's set-id bits, if it has any.
func (v *Volume) Unprivilege(ctx context.Context, ino meta.Ino) error {
	return v.follow(ctx, ino, func(c *Container) error {
		n, err := c.inode(ino)
		if err != nil || n.Unprivileged() == n.Mode {
			return err
		}
		return c.do(ctx, &meta.SetAttr{Ino: ino, Fields: meta.FieldUnprivileged})
	})
}

// Xattr returns an extended attribute, which the caller must not change.
func (v *Volume) Xattr(ctx context.Context, ino meta.Ino, name string) ([]byte, error) {
	// The kernel asks for capabilities before writes, and always just after it
	// has asked for the inode.
	return inspect(ctx, v, ino, name == meta.CapabilityXattr, func(t meta.Tree, n meta.Inode) ([]byte, error) { return t.Xattr(n, name) })
}

// XattrNames lists an inode's extended attributes.
func (v *Volume) XattrNames(ctx context.Context, ino meta.Ino) ([]string, error) {
	return inspect(ctx, v, ino, false, meta.Tree.XattrNames)
}

// inspect reads more of an inode than Stat does, and as freshly unless that is known.
func inspect[T any](ctx context.Context, v *Volume, ino meta.Ino, fresh bool, get func(meta.Tree, meta.Inode) (T, error)) (got T, err error) {
	if isFrozen(ino) {
		return inspectFrozen(v, ino, get)
	}
	err = v.follow(ctx, ino, func(c *Container) (err error) {
		if !fresh || !wait.Closed(c.started) {
			if _, err := c.look(ctx, target{ino: ino}); err != nil {
				return err
			}
		}
		got, err = read(c, func(t meta.Tree) (none T, _ error) {
			n, err := t.Inode(ino)
			if err != nil {
				return none, err
			}
			return get(t, n)
		})
		return err
	})
	if isAbsent(err) && ino.IsTop() {
		return get(meta.Tree{}, meta.Inode{}) // which has no attributes to look for
	}
	return got, err
}

// SetXattr sets an extended attribute.
func (v *Volume) SetXattr(ctx context.Context, op meta.SetXattr) error {
	return v.follow(ctx, op.Ino, func(c *Container) error {
		_, err := c.grow(ctx, &op)
		return err
	})
}

// RemoveXattr removes an extended attribute.
func (v *Volume) RemoveXattr(ctx context.Context, op meta.RemoveXattr) error {
	return v.follow(ctx, op.Ino, func(c *Container) error { return c.do(ctx, &op) })
}

// dropCapabilities is for a file whose content is about to change.
func (v *Volume) dropCapabilities(ctx context.Context, of content) error {
	_, err := read(of.in, func(t meta.Tree) ([]byte, error) { return t.Xattr(of.Inode, meta.CapabilityXattr) })
	if err == nil {
		err = v.RemoveXattr(ctx, meta.RemoveXattr{Ino: of.Ino, Name: meta.CapabilityXattr})
	}
	if errors.Is(err, meta.ErrNoXattr) {
		return nil
	}
	return err
}
