package volume

import (
	"context"
	"errors"
	"time"

	"github.com/fluidfs/fluidfs/meta"
)

// Now returns the time that the volume stamps files with.
func (v *Volume) Now() time.Time { return v.cfg.Now() }

// SetAttr changes attributes, and returns the inode.
func (v *Volume) SetAttr(ctx context.Context, op meta.SetAttr) (Answer, error) {
	set := func() error { return v.do(ctx, &op) }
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
	return v.changed(target{ino: op.Ino})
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
	n, err := v.inode(ino)
	if err != nil || n.Unprivileged() == n.Mode {
		return err
	}
	return v.do(ctx, &meta.SetAttr{Ino: ino, Fields: meta.FieldUnprivileged})
}

// Xattr returns an extended attribute, which the caller must not change.
func (v *Volume) Xattr(ctx context.Context, ino meta.Ino, name string) ([]byte, error) {
	// The kernel asks for capabilities before writes, and always just after it
	// has asked for the inode.
	if name != meta.CapabilityXattr || !isClosed(v.started) {
		if _, err := v.Stat(ctx, ino); err != nil {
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
	if _, err := v.Stat(ctx, ino); err != nil {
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
func (v *Volume) SetXattr(ctx context.Context, op meta.SetXattr) error {
	_, err := v.grow(ctx, &op)
	return err
}

// RemoveXattr removes an extended attribute.
func (v *Volume) RemoveXattr(ctx context.Context, op meta.RemoveXattr) error {
	return v.do(ctx, &op)
}

// dropCapabilities is for a file whose content is about to change.
func (v *Volume) dropCapabilities(ctx context.Context, n meta.Inode) error {
	_, err := read(v, func(t meta.Tree) ([]byte, error) { return t.Xattr(n, meta.CapabilityXattr) })
	if err == nil {
		err = v.RemoveXattr(ctx, meta.RemoveXattr{Ino: n.Ino, Name: meta.CapabilityXattr})
	}
	if errors.Is(err, meta.ErrNoXattr) {
		return nil
	}
	return err
}
