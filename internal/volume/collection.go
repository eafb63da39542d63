package volume

import (
	"context"
	"errors"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
	"github.com/fluidfs/fluidfs/replication"
)

// BeginCollection returns once a container's log has a collection's number, or a higher one.
func (v *Volume) BeginCollection(ctx context.Context, id ident.Container, number uint64) error {
	c, err := v.awaitContainer(ctx, id, v.cfg.Timeout)
	if err != nil {
		return err
	}
	return c.insist(ctx, meta.Command{Notice: meta.BeginCollection(number)}, func(t meta.Tree) (bool, error) {
		latest, err := collectionOf(t)
		return latest >= number, err
	})
}

// collectionOf returns the latest in a log, which may have yet to be founded.
func collectionOf(t meta.Tree) (uint64, error) {
	info, err := t.Info()
	if errors.Is(err, meta.ErrNotFound) {
		return 0, nil
	}
	return info.Collection, err
}

// needsOf returns what has to be secured for some ops, and the last collection in which that
// will do. An op counts on the blobs of its old content only if they are sure to stay:
//
//   - that is a version in the state, which this node's horizon keeps there; or
//   - it is an earlier op's, which is still on its way. That may be refused, and leave only its
//     receipts, so the op that counts on it must commit within the same collection.
func (s *shipper) needsOf(batch []*ticket) (needs []replication.Need, collection uint64, err error) {
	err = s.c.replica.Read(func(tree meta.Tree) (err error) {
		if collection, err = collectionOf(tree); err != nil {
			return err
		}
		for _, t := range batch {
			need, ok := t.need()
			if !ok {
				continue
			}
			if founded, err := s.founded(tree, t.op.Change, need.Old); err != nil {
				return err
			} else if !founded {
				need.Old = chunk.Recipe{}
			}
			needs = append(needs, need)
		}
		return nil
	})
	return needs, collection, err
}

func (s *shipper) founded(tree meta.Tree, change meta.Change, old chunk.Recipe) (bool, error) {
	file, base := baseOf(change)
	if _, doubted := s.doubted.Load(file); doubted || old.DataBytes() == 0 {
		return false, nil
	}
	if base.Origin == s.c.cfg.Self {
		if origin, err := tree.Origin(base.Origin); err != nil || base.Seq > origin.Seq {
			return !s.c.outbox.inHole(base.Seq), err
		}
	}
	file, err := tree.Bearer(file, base)
	if err != nil {
		return false, err
	}
	version, err := tree.Version(file, base)
	if errors.Is(err, meta.ErrNotFound) {
		return false, nil
	}
	return version.Recipe.Equal(old), err
}

// baseOf returns the file and the version whose content a change with a need builds on.
func baseOf(change meta.Change) (meta.Ino, meta.OpID) {
	switch change := change.(type) {
	case *meta.Write:
		return change.Ino, change.Base
	case *meta.Fork:
		return change.Of, change.Base
	case *meta.Recut:
		return change.Ino, change.Version
	case *meta.Request:
		return change.Over.Ino, change.Over.Version
	}
	return 0, meta.OpID{}
}

func fileOf(change meta.Change) meta.Ino {
	file, _ := baseOf(change)
	return file
}
