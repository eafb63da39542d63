package meta

import (
	"encoding/binary"
	"fmt"
	"time"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
)

// format is the version of the commands and of the state that they build.
const format = 1

// newerFormat is the error for a command or a state of a later release.
type newerFormat uint64

func (v newerFormat) Error() string {
	return fmt.Sprintf("the metadata has format %d, and this release reads up to %d: upgrade FluidFS on this node",
		uint64(v), format)
}

// Op is one change to the namespace, as a node issued it.
type Op struct {
	Seq    uint64    // from 1, with no gaps, for each origin
	Time   time.Time // the origin's clock: it stamps files and decides nothing
	Change Change

	// Ahead says that the op was made under a lease of its origin's Term, and
	// that its caller has been told that it succeeded. It is merged, not refused.
	Ahead bool
	Term  uint64

	Stamp Stamp // from the origin's Clock

	// Request, unless it is zero, gets a Receipt, so that it takes effect only once.
	Request RequestID

	// Eventual says that the op is Ahead under no lease at all. Only such an op
	// has Forte and After: see eventual.go.
	Eventual bool
	Name     string // of its origin, for conflict names; if it is empty, the session's serves
	Forte    Forte  // how much of the log its origin had applied
	// After has, for each other origin whose uncommitted ops the view had gained
	// since this origin's previous op, the last of those.
	After []OpID

	// aware says that its origin saw the conflict that a merge would tidy up after
	// this op, and that its caller expects to find the names as they were.
	aware  bool
	orphan bool   // it committed in a generation that was lost
	folded uint64 // how many ops before it it stands for as well: see Fold
}

// first returns the lowest sequence number that the op stands for.
func (op Op) first() uint64 { return op.Seq - op.folded }

// Change is what an op does: a pointer to one of this package's change types.
type Change interface {
	kind() kind
	code(*codec.Codec)
	// apply may refuse after it has written: its writes are then thrown away.
	apply(*txn) error
}

// kind numbers the changes and notices in the stored format.
type kind uint8

const (
	kindGenesis kind = iota + 1
	kindCreate
	kindLink
	kindRemove
	kindRename
	kindSetAttr
	kindSetXattr
	kindRemoveXattr
	kindWrite
	kindFork
	kindYield
	kindShare
	kindResign
	kindAbandon
	kindDismiss
	kindSetLock
	kindGraft
	kindPrune
	kindSeal
	kindPrepare
	kindDepart
	kindConcede
	kindRestore
	kindAbort
	kindFinish
	kindForget
	kindRequest
	kindCollection
	kindMuster
	kindTakeSnapshot
	kindDropSnapshot
	kindTidySnapshots
	kindChore
	kindFoothold
	kindRecut
)

var newChange = map[kind]func() Change{
	kindGenesis:     func() Change { return new(genesis) },
	kindCreate:      func() Change { return new(Create) },
	kindLink:        func() Change { return new(Link) },
	kindRemove:      func() Change { return new(Remove) },
	kindRename:      func() Change { return new(Rename) },
	kindSetAttr:     func() Change { return new(SetAttr) },
	kindSetXattr:    func() Change { return new(SetXattr) },
	kindRemoveXattr: func() Change { return new(RemoveXattr) },
	kindWrite:       func() Change { return new(Write) },
	kindFork:        func() Change { return new(Fork) },
	kindYield:       func() Change { return new(Yield) },
	kindShare:       func() Change { return new(Share) },
	kindResign:      func() Change { return new(Resign) },
	kindSetLock:     func() Change { return new(SetLock) },
	kindAbandon:     func() Change { return new(Abandon) },
	kindDismiss:     func() Change { return new(Dismiss) },
	kindGraft:       func() Change { return new(Graft) },
	kindPrune:       func() Change { return new(Prune) },
	kindSeal:        func() Change { return new(Seal) },
	kindPrepare:     func() Change { return new(Prepare) },
	kindDepart:      func() Change { return new(Depart) },
	kindConcede:     func() Change { return new(Concede) },
	kindRestore:     func() Change { return new(Restore) },
	kindRequest:     func() Change { return new(Request) },
	kindRecut:       func() Change { return new(Recut) },

	kindMuster:        func() Change { return new(Muster) },
	kindTakeSnapshot:  func() Change { return new(TakeSnapshot) },
	kindDropSnapshot:  func() Change { return new(DropSnapshot) },
	kindTidySnapshots: func() Change { return new(TidySnapshots) },
}

// Code lists the op's fields.
func (op *Op) Code(c *codec.Codec) {
	codec.Uint(c, &op.Seq)
	c.Time(&op.Time)
	requested, named := op.Request != RequestID{}, op.Name != "" && !op.Eventual
	if codeFlags(c, &op.Ahead, &op.orphan, &op.Eventual, &op.aware, &requested, &named); requested {
		c.Fixed(op.Request[:])
	}
	c.Require(op.Ahead || !op.Eventual)
	codec.Uint(c, &op.Term)
	op.Stamp.code(c)
	if op.Eventual || named {
		c.String(&op.Name)
		c.Require(len(op.Name) <= MaxNameBytes)
	}
	if op.Eventual {
		op.Forte.code(c)
		codec.Slice(c, &op.After, func(id *OpID, c *codec.Codec) {
			id.code(c)
			c.Require(id.Origin <= ident.Last)
		})
	}
	var k kind
	if !c.Decoding() {
		k = op.Change.kind()
	}
	codec.Uint(c, &k)
	if c.Decoding() {
		if newChange[k] == nil {
			c.Require(false)
			return
		}
		op.Change = newChange[k]()
	}
	op.Change.code(c)
	switch change := op.Change.(type) {
	case *Link:
		change.version.code(c)
	case *SetAttr:
		codec.Uint(c, &op.folded)
		c.Require(op.folded == 0 || op.folded < op.Seq)
	}
}

// Command is one entry of a container's log: what one node has to say.
type Command struct {
	Origin   ident.Node
	Beat     Beat
	Expiries []Expiry
	Notice   Notice // only in a command without ops
	Stamp    Stamp  // that the container's logical time is to reach

	Seen    uint64       // the origin knows the outcomes of its ops up to this one
	Holders []ident.Node // who has the ops' new blobs on disk
	Ops     []Op         // consecutive
	// Collection is the lowest number on the receipts for those blobs: see collection.go.
	Collection uint64
	// Skips says that a failover lost ops before these, which the origin no longer
	// has. They are still applied if they come back as orphans.
	Skips bool
	// More says that eventual ops are waiting behind these, so the leases that were
	// recalled for their sake are not to be granted again yet.
	More bool
}

// Encode returns the command as it stands in the log.
func (cmd Command) Encode() []byte { return codec.Append([]byte{format}, cmd.code) }

func (cmd *Command) code(c *codec.Codec) {
	codec.Uint(c, &cmd.Origin)
	c.Require(cmd.Origin <= ident.Last)
	cmd.Beat.code(c)
	codec.Slice(c, &cmd.Expiries, (*Expiry).code)
	codec.Uint(c, &cmd.Seen)
	codeNodes(c, &cmd.Holders)
	codec.Uint(c, &cmd.Collection)
	codec.Slice(c, &cmd.Ops, (*Op).Code)
	codeFlags(c, &cmd.Skips, &cmd.More)
	cmd.Stamp.code(c)
	codeNotice(c, &cmd.Notice)
	c.Require(cmd.Notice == nil || len(cmd.Ops) == 0)
}

// DecodeCommand is the reverse of Encode. It returns codec.ErrMalformed for
// bytes that no release can apply, and another error for those of a later one.
func DecodeCommand(data []byte) (cmd Command, err error) {
	version, n := binary.Uvarint(data)
	switch {
	case n <= 0 || version == 0:
		return cmd, codec.ErrMalformed
	case version > format:
		return cmd, newerFormat(version)
	}
	err = codec.Decode(data[n:], cmd.code)
	return cmd, err
}

// codeFlags packs up to seven flags into one byte.
func codeFlags(c *codec.Codec, flags ...*bool) {
	var bits uint8
	for i, flag := range flags {
		if *flag {
			bits |= 1 << i
		}
	}
	if codec.Uint(c, &bits); c.Decoding() {
		c.Require(bits>>len(flags) == 0)
		for i, flag := range flags {
			*flag = bits&(1<<i) != 0
		}
	}
}
