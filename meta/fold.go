package meta

// Fold makes one op of each run of SetAttrs that are Ahead and on one inode, as tar
// and cp -p make for every file. It reuses the slice, and changes no Change.
//
// The op spans the run's sequence numbers, and is due only if none of them has been
// applied. So no part of it takes effect twice, however the ops were batched before:
// an origin that finds a run half applied sends the rest of it.
func Fold(ops []Op) []Op {
	folded := ops[:0]
	for _, op := range ops {
		if last := len(folded) - 1; last >= 0 {
			if both := folded[last].then(op); both != nil {
				op.Change, op.folded = both, op.Seq-folded[last].first()
				folded = folded[:last]
			}
		}
		folded = append(folded, op)
	}
	return folded
}

// then returns the change that does what two ops do in turn, or nil.
func (op Op) then(next Op) *SetAttr {
	a, aSets := op.Change.(*SetAttr)
	b, bSets := next.Change.(*SetAttr)
	if !aSets || !bSets || a.Ino != b.Ino || a.version != b.version ||
		!op.Ahead || !next.Ahead || op.Term != next.Term || op.orphan != next.orphan || op.Eventual || next.Eventual {
		return nil
	}
	both := *b
	both.Fields |= a.Fields
	kept := a.Fields &^ b.Fields
	if kept&FieldMode != 0 {
		if b.Fields&FieldUnprivileged != 0 && a.Mode&(setUID|setGID) != 0 {
			return nil // one op clears those bits before it sets the mode
		}
		both.Mode = a.Mode
	}
	if kept&FieldUID != 0 {
		both.UID = a.UID
	}
	if kept&FieldGID != 0 {
		both.GID = a.GID
	}
	if kept&FieldAtime != 0 {
		both.Atime = a.Atime
	}
	if kept&FieldMtime != 0 {
		both.Mtime = a.Mtime
	}
	return &both
}
