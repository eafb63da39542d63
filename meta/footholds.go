package meta

import (
	"cmp"
	"errors"
	"maps"
	"math"
	"slices"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
)

// MaxKept is how many files a Foothold can list.
const MaxKept = 4096

// Foothold is the notice by which a node says what it may still read, or mean by an op:
// all that was alive at an index or since, and some files that it has had open for longer.
type Foothold struct {
	Node  ident.Node
	Forte Forte
	Kept  []Kept
	// Answers is the last RollCall that the node knew of.
	Answers uint64
	// Only, in ident.Top, lists the containers of a node that does not follow them all.
	Only []ident.Container

	left uint64 // the index at which the node was found to have been removed
}

// Kept is an inode and one of its versions or, if that is zero, all of them.
type Kept struct {
	Ino     Ino
	Version OpID
}

func (*Foothold) kind() kind { return kindFoothold }

func (f *Foothold) code(c *codec.Codec) {
	codec.Uint(c, &f.Node)
	f.Forte.code(c)
	codec.Slice(c, &f.Kept, func(k *Kept, c *codec.Codec) {
		codec.Uint(c, &k.Ino)
		k.Version.code(c)
	})
	codec.Uint(c, &f.Answers)
	codec.Slice(c, &f.Only, func(id *ident.Container, c *codec.Codec) { codec.Uint(c, id) })
	codec.Uint(c, &f.left)
	c.Require(f.Node <= ident.Last && len(f.Kept) <= MaxKept && len(f.Only) <= int(ident.LastContainer))
}

// heed takes any answer but one that a later has overtaken. One that is out of date
// otherwise does no harm, since a node's needs only move on.
func (f *Foothold) heed(t *txn) error {
	was, err := t.Foothold(f.Node)
	if err != nil || t.info.Container == 0 || f.Forte.Generation != t.info.Generation || f.Answers < was.Answers || was.left != 0 {
		return orRefusal(err, ErrOutdated)
	}
	t.put(footholds.key(uint64(f.Node)), f.code)
	return nil
}

// Foothold returns the last that a node has logged.
func (t Tree) Foothold(node ident.Node) (f Foothold, err error) {
	err = t.readOptional(footholds.key(uint64(node)), f.code)
	return f, err
}

// eachFoothold visits those of the nodes that have not been removed.
func (t Tree) eachFoothold(visit func(Foothold)) error {
	return t.each(footholds.key(), footholds.key(0), func(key, value []byte) error {
		var f Foothold
		err := decode(key, value, f.code)
		if err == nil && f.left == 0 {
			visit(f)
		}
		return err
	})
}

// index returns the oldest that the node needs. After a failover that is all: ops of
// others that were lost may be with it, and what those need is not known.
func (f Foothold) index(generation uint64) uint64 {
	if f.Forte.Generation != generation {
		return 0
	}
	return f.Forte.Index
}

// Outlived reports whether an inode, its version or the recipe by which that is read is
// dead, so that a foothold at the state's index keeps it only if it lists it.
func (t Tree) Outlived(k Kept, recipe chunk.Recipe) (bool, error) {
	n, err := t.record(k.Ino)
	if err != nil || n.Links == 0 {
		return err == nil, unlessRefused(err)
	}
	v, err := t.Version(k.Ino, k.Version) // which may be still to commit
	return err == nil && (n.Version != k.Version || v.cutFrom != digest{} && !v.Recipe.Equal(recipe)), unlessRefused(err)
}

// Unanswered returns those of some nodes that have yet to answer the last RollCall, or the first.
func (t Tree) Unanswered(nodes []ident.Node) (silent []ident.Node, _ error) {
	r, registerErr := t.Register()
	silent = slices.Clone(nodes)
	err := t.eachFoothold(func(f Foothold) {
		if f.Answers >= max(r.Called, 1) {
			silent = slices.DeleteFunc(silent, func(node ident.Node) bool { return node == f.Node })
		}
	})
	return silent, cmp.Or(registerErr, err)
}

// Ignoring returns the nodes that have said, at the RollCall of ident.Top at some index or
// at a later one, that they do not follow a container.
func (t Tree) Ignoring(id ident.Container, since uint64) (nodes []ident.Node, _ error) {
	err := t.eachFoothold(func(f Foothold) {
		if f.Answers >= since && len(f.Only) > 0 && !slices.Contains(f.Only, id) {
			nodes = append(nodes, f.Node)
		}
	})
	return nodes, err
}

// RollCall asks every node for its Foothold.
type RollCall struct{}

func (*RollCall) kind() taskKind    { return taskRollCall }
func (*RollCall) code(*codec.Codec) {}

func (*RollCall) perform(t *txn, r *Register) error {
	r.Called, t.called = t.index, true
	return nil
}

// Census brings the footholds in line with the members of the cluster.
type Census struct {
	// Since is an index that the log had reached before the members were looked up. A node
	// that is not among them starts from the state of one that is, so from no older floor.
	Since    uint64
	Members  []ident.Node
	LastNode ident.Node   // those up to it that are not members have been removed
	Excused  []ident.Node // members that have just said that they do not follow the container

	cut uint64 // the index of the date up to which the history is to be forgotten
}

func (*Census) kind() taskKind { return taskCensus }

func (n *Census) code(c *codec.Codec) {
	codec.Uint(c, &n.Since)
	codeNodes(c, &n.Members)
	codec.Uint(c, &n.LastNode)
	codeNodes(c, &n.Excused)
	codec.Uint(c, &n.cut)
	c.Require(!slices.ContainsFunc(n.Members, func(node ident.Node) bool { return node > ident.Last }))
}

func (n *Census) perform(t *txn, r *Register) error {
	all := map[ident.Node]Foothold{}
	dates, datesErr := t.calendar()
	if err := cmp.Or(datesErr, t.eachFoothold(func(f Foothold) { all[f.Node] = f })); err != nil {
		return err
	}
	// A node that has logged nothing may have had any state since the last census.
	for _, node := range slices.Concat(n.Members, slices.Collect(maps.Keys(t.leases.all))) {
		if _, logged := all[node]; logged || node == nobody {
			continue
		}
		if was, err := t.Foothold(node); err != nil {
			return err
		} else if was.left == 0 {
			all[node] = Foothold{Node: node, Forte: Forte{t.info.Generation, r.floor}}
		}
	}
	r.floor, r.counted = min(n.Since, t.index), r.Called
	for _, node := range slices.Sorted(maps.Keys(all)) {
		f := all[node]
		switch {
		case slices.Contains(n.Excused, node):
			t.Writes.Delete(footholds.key(uint64(node)))
			continue
		case node <= n.LastNode && !slices.Contains(n.Members, node):
			f = Foothold{Node: node, left: t.index}
		default:
			r.floor = min(r.floor, f.index(t.info.Generation))
		}
		t.put(footholds.key(uint64(node)), f.code)
	}
	if i := dates.find(n.cut); i >= 0 && n.cut > r.cut.index {
		r.cut = dates[i]
	}
	return nil
}

// Laggards returns the nodes that held expiry back when it last ran, and still do.
func (t Tree) Laggards() (nodes []ident.Node, _ error) {
	in, infoErr := t.info()
	r, registerErr := t.Register()
	err := t.eachFoothold(func(f Foothold) {
		if f.index(in.Generation) < r.counted {
			nodes = append(nodes, f.Node)
		}
	})
	return nodes, errors.Join(infoErr, registerErr, err)
}

// Holdouts is Laggards for nodes that miss roll calls as a rule: it leaves out those that
// have missed no death.
func (t Tree) Holdouts() ([]ident.Node, error) { return t.holdoutsBelow(math.MaxUint64) }

// Sleepers returns the Holdouts that have been away for a day of the calendar. Of nodes that
// take turns, all but the one that runs are holdouts most of the time, and to no harm.
func (t Tree) Sleepers() ([]ident.Node, error) {
	k, calendarErr := t.calendar()
	nodes, err := t.holdoutsBelow(k.aged(day, k.last().time))
	return nodes, cmp.Or(calendarErr, err)
}

func (t Tree) holdoutsBelow(index uint64) ([]ident.Node, error) {
	nodes, err := t.Laggards()
	nodes = slices.DeleteFunc(nodes, func(node ident.Node) (harmless bool) {
		f, readErr := t.Foothold(node)
		var holds bool
		if readErr == nil && f.Forte.Index < index {
			holds, readErr = t.DiedAfter(f.Forte.Index)
		}
		err = cmp.Or(err, readErr)
		return !holds
	})
	return nodes, err
}
