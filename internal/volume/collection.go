package volume

import (
	"context"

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
		latest, err := t.Collection()
		return latest >= number, err
	})
}

// needsOf returns what has to be secured for some ops, and the last collection in which that
// will do. An op counts on the blobs of its old content only if they are sure to stay:
//
//   - that is a version in the state, which this node's horizon keeps there; or
//   - it is an earlier op's, which is still on its way. That may be refused, and leave only its
//     receipts, so the op that counts on it must commit within the same collection.
func (s *shipper) needsOf(batch []*ticket) (needs []replication.Need, collection uint64, err error) {
	err = s.c.replica.Read(func(tree meta.Tree) (err error) {
		if collection, err = tree.Collection(); err != nil {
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
	file, base := meta.BaseOf(change)
	if _, doubted := s.doubted.Load(file); doubted || old.DataBytes() == 0 {
		return false, nil
	}
	if base.Origin == s.c.cfg.Self {
		if origin, err := tree.Origin(base.Origin); err != nil || base.Seq > origin.Seq {
			return !s.c.outbox.inHole(base.Seq), err
		}
	}
	_, founded, err := tree.Founds(change, old)
	return founded, err
}

func fileOf(change meta.Change) meta.Ino {
	file, _ := meta.BaseOf(change)
	return file
}
