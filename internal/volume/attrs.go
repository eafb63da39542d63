package volume

import (
	"context"
	"errors"
	"time"

	"github.com/fluidfs/fluidfs/meta"
)

// capabilityXattr grants a program privileges, so it must not outlive the
// content that they were granted to.
const capabilityXattr = "security.capability"

// Stat returns an inode as it is now, unpublished writes on this node included.
func (v *Volume) Stat(ctx context.Context, ino meta.Ino) (meta.Inode, error) {
	if err := v.fresh(ctx); err != nil {
		return meta.Inode{}, err
	}
	return v.stat(ctx, ino)
}

// stat is Stat on the view as it is.
func (v *Volume) stat(ctx context.Context, ino meta.Ino) (meta.Inode, error) {
	n, overtaken, err := v.drafted(ino)
	if overtaken != nil {
		// The draft hides what another node has closed. Publishing joins the two.
		if err = v.inTurn(ctx, overtaken, func() error { return v.publish(ctx, overtaken) }); err == nil {
			n, _, err = v.drafted(ino)
		}
	}
	return n, err
}

// drafted returns an inode with the size and times of its draft, if it has one,
// and its file if another node has published a version since the draft began.
func (v *Volume) drafted(ino meta.Ino) (n meta.Inode, overtaken *file, err error) {
	n, err = read(v, func(t meta.Tree) (meta.Inode, error) {
		// A draft is dropped only after the view has its op, and the view is
		// held still here, so the newest content is in one or the other.
		n, err := t.Inode(ino)
		f := v.files.find(ino)
		if err != nil || f == nil {
			return n, err
		}
		if s := f.summary.Load(); s != nil {
			n.Size, n.DataBytes, n.Mtime, n.Ctime = s.size, s.dataBytes, s.mtime, later(n.Ctime, s.ctime)
			if n.Version != s.base && n.Version.Origin != v.cfg.Self && !s.replaces && n.Links > 0 {
				overtaken = f
			}
		}
		return n, nil
	})
	return n, overtaken, err
}

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}

// Now returns the time that the volume stamps files with.
func (v *Volume) Now() time.Time { return v.cfg.Now() }

// SetAttr changes attributes, and returns the inode.
func (v *Volume) SetAttr(ctx context.Context, op meta.SetAttr) (meta.Inode, error) {
	set := func() error { return v.submit(ctx, &op) }
	var err error
	if f := v.files.find(op.Ino); f == nil || op.Fields&meta.FieldMtime == 0 {
		err = set()
	} else {
		// The draft will be published after this op, and must not undo it.
		err = v.inTurn(ctx, f, func() error {
			if err := set(); err != nil {
				return err
			}
			f.mtimeSet = true
			if f.draft != nil {
				f.draft.mtime = op.Mtime
				f.summarize()
			}
			return nil
		})
	}
	if err != nil {
		return meta.Inode{}, err
	}
	return v.stat(ctx, op.Ino)
}

// Unprivilege clears a file's set-id bits, if it has any.
func (v *Volume) Unprivilege(ctx context.Context, ino meta.Ino) error {
	n, err := v.inode(ino)
	if err != nil || n.Unprivileged() == n.Mode {
		return err
	}
	return v.submit(ctx, &meta.SetAttr{Ino: ino, Fields: meta.FieldUnprivileged})
}

// Xattr returns an extended attribute, which the caller must not change.
func (v *Volume) Xattr(ctx context.Context, ino meta.Ino, name string) ([]byte, error) {
	// The kernel asks for capabilities before writes, and always just after it
	// has asked for the inode.
	if name != capabilityXattr || !isClosed(v.started) {
		if err := v.fresh(ctx); err != nil {
			return nil, err
		}
	}
	return read(v, func(t meta.Tree) ([]byte, error) {
		n, err := t.Inode(ino)
		if err != nil {
			return nil, err
		}
		return t.Xattr(n, name)
	})
}

// XattrNames lists an inode's extended attributes.
func (v *Volume) XattrNames(ctx context.Context, ino meta.Ino) ([]string, error) {
	if err := v.fresh(ctx); err != nil {
		return nil, err
	}
	return read(v, func(t meta.Tree) ([]string, error) {
		n, err := t.Inode(ino)
		if err != nil {
			return nil, err
		}
		return t.XattrNames(n)
	})
}

// SetXattr sets an extended attribute.
func (v *Volume) SetXattr(ctx context.Context, op meta.SetXattr) error { return v.grow(ctx, &op) }

// RemoveXattr removes an extended attribute.
func (v *Volume) RemoveXattr(ctx context.Context, op meta.RemoveXattr) error {
	return v.submit(ctx, &op)
}

// dropCapabilities is for a file whose content is about to change.
func (v *Volume) dropCapabilities(ctx context.Context, n meta.Inode) error {
	_, err := read(v, func(t meta.Tree) ([]byte, error) { return t.Xattr(n, capabilityXattr) })
	if err == nil {
		err = v.RemoveXattr(ctx, meta.RemoveXattr{Ino: n.Ino, Name: capabilityXattr})
	}
	if errors.Is(err, meta.ErrNoXattr) {
		return nil
	}
	return err
}
