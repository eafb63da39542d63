package meta

import (
	"errors"
	"time"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
)

// Charter is what a container is founded with.
type Charter struct {
	Container      ident.Container
	UID, GID, Mode uint32 // of its top directory

	// Where it is first to be grafted; nowhere for ident.Top. The graft may be
	// renamed, but it stays in the container of Dir.
	Dir  Ino
	Name string
}

func (ch *Charter) code(c *codec.Codec) {
	codec.Uint(c, &ch.Container)
	codec.Uint(c, &ch.UID)
	codec.Uint(c, &ch.GID)
	codec.Uint(c, &ch.Mode)
	codec.Uint(c, &ch.Dir)
	c.String(&ch.Name)
	c.Require(validContainer(ch.Container) && (ch.Dir == 0) == (ch.Container == ident.Top))
}

func validContainer(c ident.Container) bool { return ident.Top <= c && c <= ident.LastContainer }

// Parent returns the container that this one is grafted into, or zero.
func (ch Charter) Parent() ident.Container {
	if ch.Dir == 0 {
		return 0
	}
	return ch.Dir.Container()
}

// Genesis returns the first command of the container's log, which makes its top
// directory. Nobody starts with a lease, not even a node that is alone: it claims
// one like any other, so no container but Top has to be told that others join.
func (ch Charter) Genesis(now time.Time) []byte { return (&genesis{Charter: ch}).command(now) }

// Genesis returns the first command of the log of ident.Top. It gives the
// cluster's founder a write lease on all of it.
func Genesis(founder ident.Node, uid, gid uint32, now time.Time) []byte {
	return (&genesis{Charter{Container: ident.Top, UID: uid, GID: gid, Mode: 0o755}, founder}).command(now)
}

// DecodeGenesis returns the charter in a container's first command.
func DecodeGenesis(command []byte) (Charter, error) {
	cmd, err := DecodeCommand(command)
	if err != nil {
		return Charter{}, err
	}
	if len(cmd.Ops) == 1 {
		if g, ok := cmd.Ops[0].Change.(*genesis); ok {
			return g.Charter, nil
		}
	}
	return Charter{}, codec.ErrMalformed
}

type genesis struct {
	Charter
	founder ident.Node
}

func (g *genesis) command(now time.Time) []byte {
	return Command{Ops: []Op{{Seq: 1, Time: now, Change: g}}}.Encode()
}

func (*genesis) kind() kind { return kindGenesis }

func (g *genesis) code(c *codec.Codec) {
	g.Charter.code(c)
	codec.Uint(c, &g.founder)
	c.Require(g.founder <= ident.Last)
}

func (g *genesis) apply(t *txn) error {
	if t.info.Container != 0 {
		return ErrExists
	}
	top := TopOf(g.Container)
	t.Writes.Put(formats.key(), []byte{format})
	t.info = Info{Charter: g.Charter}
	t.put(infos.key(), t.info.code)
	if g.founder != 0 {
		t.leases.change(g.founder, func(s *Session) {
			s.Live, s.Alone, s.stages = true, true, []stage{{rights: Rights{top: both(WriteRight)}}}
		})
	}
	t.putInode(&Inode{
		Ino: top, Parent: top, Mode: TypeDir | g.Mode&permissionMask, UID: g.UID, GID: g.GID, Links: 2,
		Atime: t.now, Mtime: t.now, Ctime: t.now,
	})
	t.origin.usage.Inodes++
	return nil
}

// Info is what a container's state says of the container.
type Info struct {
	Charter
	Sealed bool
	shelf  shelf

	// The last generation that began without a tombstone, and the index of its
	// first entry; zero if there has been none.
	Generation, BeganAt uint64

	// Collection is the number of the last that has begun here.
	Collection uint64
}

func (in *Info) code(c *codec.Codec) {
	in.Charter.code(c)
	c.Bool(&in.Sealed)
	in.shelf.code(c)
	codec.Uint(c, &in.Generation)
	codec.Uint(c, &in.BeganAt)
	codec.Uint(c, &in.Collection)
}

// Info returns ErrNotFound until the Genesis has been applied.
func (t Tree) Info() (in Info, err error) {
	err = t.read(infos.key(), in.code)
	return in, err
}

// info is Info, with the zero value before the Genesis.
func (t Tree) info() (in Info, err error) {
	err = t.readOptional(infos.key(), in.code)
	return in, err
}

// orRefusal returns err, or the refusal if err is nil.
func orRefusal(err error, refusal Refusal) error {
	if err != nil {
		return err
	}
	return refusal
}

// unlessRefused returns an error that is no Refusal, or is ErrInDoubt.
func unlessRefused(err error) error {
	if _, refused := errors.AsType[Refusal](err); refused && !errors.Is(err, ErrInDoubt) {
		return nil
	}
	return err
}

// Abandon is sent in the place of an op whose blobs are lost, so that the ops
// after it can commit. It is always refused.
type Abandon struct{}

func (*Abandon) kind() kind        { return kindAbandon }
func (*Abandon) code(*codec.Codec) {}
func (*Abandon) apply(*txn) error  { return ErrAbandoned }
