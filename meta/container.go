package meta

import (
	"errors"
	"time"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
)

// Genesis returns the first command of a container's log. It makes the root
// directory, and gives the founder a write lease on all of it.
func Genesis(founder ident.Node, uid, gid uint32, now time.Time) []byte {
	return Command{Ops: []Op{{Seq: 1, Time: now, Change: &genesis{founder, uid, gid}}}}.Encode()
}

type genesis struct {
	founder  ident.Node
	uid, gid uint32
}

func (*genesis) kind() kind { return kindGenesis }

func (g *genesis) code(c *codec.Codec) {
	codec.Uint(c, &g.founder)
	codec.Uint(c, &g.uid)
	codec.Uint(c, &g.gid)
}

func (g *genesis) apply(t *txn) error {
	if _, err := t.Inode(Root); !errors.Is(err, ErrNotFound) {
		return orRefusal(err, ErrExists)
	}
	t.Writes.Put(formats.key(), []byte{format})
	t.leases.change(g.founder, func(s *Session) {
		s.Live, s.Alone, s.stages = true, true, []stage{{rights: Rights{Root: both(WriteRight)}}}
	})
	t.putInode(&Inode{
		Ino: Root, Parent: Root, Mode: TypeDir | 0o755, UID: g.uid, GID: g.gid, Links: 2,
		Atime: t.now, Mtime: t.now, Ctime: t.now,
	})
	t.origin.usage.Inodes++
	return nil
}

// orRefusal returns err, or the refusal if err is nil.
func orRefusal(err error, refusal Refusal) error {
	if err != nil {
		return err
	}
	return refusal
}

// Abandon is sent in the place of an op whose blobs are lost, so that the ops
// after it can commit. It is always refused.
type Abandon struct{}

func (*Abandon) kind() kind        { return kindAbandon }
func (*Abandon) code(*codec.Codec) {}
func (*Abandon) apply(*txn) error  { return ErrAbandoned }
