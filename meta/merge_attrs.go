package meta

import "errors"

// Attributes are no content: the last change of one wins, and beats no removal.

// mergeAttrs changes the file that has a version and, since twins may part again,
// also whatever stands in for that.
func (t *txn) mergeAttrs(ino Ino, version OpID, change func(Ino) error) error {
	n, err := t.bearer(ino, version)
	if err != nil {
		return err
	}
	standIn, err := t.standIn(n, version)
	if err == nil && standIn.Ino != n.Ino {
		err = change(standIn.Ino)
	}
	return errors.Join(err, change(n.Ino))
}

func (op *SetAttr) merge(t *txn) error {
	return t.mergeAttrs(op.Ino, op.version, func(ino Ino) error {
		set := *op
		set.Ino = ino
		return set.apply(t)
	})
}

// merge goes over the limits rather than drop a value. Each node keeps within
// them, so the excess is bounded.
func (op *SetXattr) merge(t *txn) error {
	return t.mergeAttrs(op.Ino, op.version, func(ino Ino) error {
		return t.alter(ino, func(n *Inode) error {
			_, err := op.set(t, n)
			return err
		})
	})
}

func (op *RemoveXattr) merge(t *txn) error {
	return t.mergeAttrs(op.Ino, op.version, func(ino Ino) error {
		if err := (&RemoveXattr{Ino: ino, Name: op.Name}).apply(t); !errors.Is(err, ErrNoXattr) {
			return err
		}
		return nil
	})
}
