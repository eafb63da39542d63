package meta

import (
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/bubble"
	"github.com/fluidfs/fluidfs/internal/ident"
)

var (
	seeds     = flag.Uint64("seeds", 48, "how many histories TestFederation tries")
	firstSeed = flag.Uint64("first-seed", 0, "the first of those")
)

// federation is some edges, a strong mount and one whose leases have ended, all at work
// on a few names. A file's content is its size, and the oracle follows each content.
type federation struct {
	c      *container
	edges  []*edge
	strong *away
	late   *away
	verbs  []string
	oracle
	trace []string
	// expires has the log forget all that it may, now and then.
	expires   bool
	lateSince uint64 // the index of the late mount's state
}

const (
	strongNode ident.Node = 5
	lateNode   ident.Node = 6
)

type failure string

func (*federation) Helper() {}

func (*federation) Fatalf(format string, args ...any) { panic(failure(fmt.Sprintf(format, args...))) }

func pick[T any](r *rand.Rand, from []T) T { return from[r.IntN(len(from))] }

func (f *federation) note(format string, args ...any) {
	f.trace = append(f.trace, fmt.Sprintf(format, args...))
}

// join has the oracle watch what a mount does.
func (f *federation) join(a *away) *away {
	try := a.try
	a.try = func(change Change) error { return f.watch(a, change, try) }
	return a
}

// commit is how the strong mount makes a change.
func (f *federation) commit(change Change) error {
	trial, err := Try(f.c.store, Sessions{}, strongNode, f.c.op(strongNode, change))
	if err != nil {
		return err
	}
	return f.c.do(strongNode, trial.Expecting(change))
}

func (f *federation) begin(r *rand.Rand) {
	f.c, f.fates, f.blanks = newContainer(f), map[int64]*fate{}, map[Ino]*lineage{}
	f.verbs = strings.Fields(pick(r, workloads))
	f.c.ops(1, &Share{}, &Resign{})
	f.c.commit(Command{Origin: strongNode, Beat: Beat{Nonce: 1, Name: "E"}}.Encode())
	f.strong = f.join(&away{Tree: f.c.Tree, c: f.c, node: strongNode, try: f.commit})
	f.strong.run("mkdir a; put a/a 1; put b 2")
	f.leave()
	for node := range ident.Node(2 + r.IntN(3)) {
		e := f.c.edge(node + 1)
		e.skew = time.Duration(r.IntN(3)-1) * 30 * 24 * time.Hour
		f.join(&e.away)
		f.edges = append(f.edges, e)
	}
}

func (f *federation) leave() {
	f.late = f.join(f.c.leave(lateNode))
	f.lateSince = f.c.index
}

// workloads each make other conflicts likely.
var workloads = []string{
	"mkdir mkdir touch put put put edit edit edit save save backup rm rm rm mv mv mv swap ln tag chmod copy resolve resolve",
	"edit edit edit put save backup rm resolve resolve mv",
	"mkdir mkdir mkdir put put mv mv mv rm rm swap resolve",
	"mkdir touch copy copy copy edit mv mv rm ln resolve",
}

// work has a mount do something to a path that it has, or could make.
func (f *federation) work(r *rand.Rand, a *away) {
	files := a.files()
	names := slices.Sorted(maps.Keys(files))
	paths := slices.Concat([]string{"a", "b", "c"}, names)
	for _, name := range names {
		if files[name].IsDir() {
			paths = append(paths, name+"/a", name+"/b")
		}
	}
	verb, name, to, content := pick(r, f.verbs), pick(r, paths), pick(r, paths), fmt.Sprint(f.newest+1)
	if len(names) > 0 && !strings.Contains("mkdir touch put save copy", verb) {
		name = pick(r, names)
	}
	script := [][3]string{{verb, name, content}}
	switch open := must(a.Conflicts(100, func(Conflict) bool { return true })); {
	case verb == "mv", verb == "swap", verb == "ln":
		script[0][2] = to
	case verb == "backup" && files[name].IsRegular():
		script = [][3]string{{"mv", name, name + "~"}, {"put", name, content}, {"rm", name + "~"}}[:2+r.IntN(2)]
	case verb == "copy":
		script[0] = [3]string{"put", name, fmt.Sprint(max(f.newest-r.Int64N(3), 1))}
	case verb == "resolve" && len(open) > 0:
		k := pick(r, open)
		wanted, _ := a.Path(k.Wanted.Dir, k.Wanted.Name)
		script[0] = [3]string{pick(r, []string{"rm", "mv", "dismiss"}), must(a.Path(k.At.Dir, k.At.Name))[1:], strings.TrimPrefix(wanted, "/")}
	case verb == "backup", verb == "resolve":
		return
	}
	f.perform(a, script...)
}

func (f *federation) perform(a *away, script ...[3]string) {
	for _, line := range script {
		f.note("%c: %s", 'A'+a.node-1, conflictTag.ReplaceAllString(strings.Join(line[:], " "), "@$1"))
		if err := a.command(line[0], line[1], line[2]); err != nil {
			f.trace[len(f.trace)-1] += ": " + err.Error()
			return
		}
	}
}

func (f *federation) step(r *rand.Rand) {
	e, other := pick(r, f.edges), pick(r, f.edges)
	switch kind, count := r.IntN(100), 1+r.IntN(12); {
	case kind < 3:
		if files := e.files(); len(files) > 0 {
			name := pick(r, slices.Sorted(maps.Keys(files)))
			e.open = files[name]
			f.note("%c opens %s", 'A'+e.node-1, name)
		}
	case kind < 8 && e.open.Size > 0:
		f.note("%c writes %d over the %d that it opened", 'A'+e.node-1, f.newest+1, e.open.Size)
		if err := f.close(e); err != nil {
			f.Fatalf("%v", err)
		}
	case kind < 58:
		f.work(r, &e.away)
		return
	case kind < 63:
		f.work(r, f.strong)
	case kind < 66:
		f.work(r, f.late)
	case kind < 68:
		f.note("F sends up to %d ops", count)
		if f.late.send(min(count, len(f.late.ops))); len(f.late.ops) == 0 {
			f.leave()
		}
	case kind < 86:
		e.hear(other, count*count)
		f.note("%c hears up to %d ops from %c: %v", 'A'+e.node-1, count*count, 'A'+other.node-1, e.Tree)
	case kind < 94:
		count = e.deliver(other.node, count)
		f.note("%c commits %d ops of %c: %v", 'A'+e.node-1, count, 'A'+other.node-1, f.c.Tree)
	default:
		e.catchUp()
		f.note("%c catches up: %v", 'A'+e.node-1, e.Tree)
	}
	(&container{Tree: e.Tree, t: f}).check()
}

// agree has all edges learn all that any knows, and compares their views.
func (f *federation) agree() {
	first := f.edges[0].catchUp()
	for _, e := range f.edges {
		first.meet(e)
	}
	f.note("all edges meet: %v", first.Tree)
	for _, e := range f.edges {
		if e.catchUp().meet(first).shape() != first.shape() {
			f.Fatalf("the views %q and %q differ", e.Tree, first.Tree)
		}
	}
}

// end commits all that is left. Before that, an edge may remove all that it has seen.
func (f *federation) end(r *rand.Rand) {
	f.late.send(len(f.late.ops))
	f.agree()
	e := pick(r, f.edges)
	f.keeps(e.Tree)
	switch r.IntN(4) {
	case 0:
		f.failOver(r, e)
		return
	case 1:
		for _, name := range slices.Backward(slices.Sorted(maps.Keys(e.files()))) {
			f.perform(&e.away, [3]string{"rm", name})
		}
	}
	for range len(e.pool) {
		origin := pick(r, f.edges).node
		if count := e.deliver(origin, 1+r.IntN(20)); count > 0 {
			f.note("%d ops of %c commit: %v", count, 'A'+origin-1, f.c.Tree)
		}
	}
	e.drain()
	f.note("in the end: %v", f.c.Tree)
	f.keeps(f.c.Tree)
	f.agree()
}

// failOver ends a history in another way: the log loses its end, an edge goes on over
// the hole, and the orphans return before its ops or after them.
func (f *federation) failOver(r *rand.Rand, e *edge) {
	const founding = 4
	w := &world{Forest: NewForest(), t: f, all: map[ident.Container]*container{ident.Top: f.c}}
	lost := w.failOver(ident.Top, uint64(founding+r.IntN(len(f.c.log)-founding)), 1)
	f.c, e.c, f.torn = w.all[ident.Top], w.all[ident.Top], true
	f.note("a failover leaves %v, and the view %v", f.c.Tree, e.catchUp().Tree)
	for range r.IntN(8) {
		f.work(r, &e.away)
	}
	if r.IntN(2) == 0 {
		f.c.adopt(lost)
		f.note("the orphans make %v", f.c.Tree)
	}
	for _, p := range e.pool {
		f.c.commit(Command{Origin: p.origin, Ops: []Op{p.Op}, Skips: true}.Encode())
	}
	f.note("the pool makes %v", f.c.Tree)
	f.c.adopt(lost)
	f.note("in the end: %v", f.c.Tree)
	f.c.check()
	f.keeps(f.c.Tree)
}

// keeps checks a tree that has every op.
func (f *federation) keeps(t Tree) {
	if err := f.judge(t); err != nil {
		f.Fatalf("%v", err)
	}
}

// federate plays a history with and without expiry, which must make no difference.
func federate(seed uint64, steps []uint64) (why failure, trace []string, expired uint64) {
	keeping, expiring := new(federation), &federation{expires: true}
	for _, f := range []*federation{keeping, expiring} {
		if why := f.play(seed, steps); why != "" {
			return why, f.trace, 0
		}
	}
	for i, line := range expiring.trace {
		if line != keeping.trace[i] {
			return failure("without expiry the last line is " + keeping.trace[i]), expiring.trace[:i+1], 0
		}
	}
	r := must(expiring.c.Register())
	return "", nil, r.Versions + r.Inodes
}

// play gives each step of a history a seed of its own.
func (f *federation) play(seed uint64, steps []uint64) (why failure) {
	defer func() {
		switch p := recover().(type) {
		case nil:
		case failure:
			why = p
		default:
			panic(fmt.Sprint("seed ", seed, ": ", p))
		}
	}()
	f.begin(rand.New(rand.NewPCG(seed, 0)))
	for _, step := range steps {
		r := rand.New(rand.NewPCG(seed, 2+step))
		if f.step(r); r.IntN(6) == 0 {
			f.collect(r, seed%2 == 0)
		}
	}
	f.end(rand.New(rand.NewPCG(seed, 1)))
	return ""
}

func TestFederation(t *testing.T) {
	bubble.Serial(t)
	const maxFailures = 8
	failures, allExpired := 0, uint64(0)
	for seed := *firstSeed; seed < *firstSeed+*seeds; seed++ {
		var steps []uint64
		for step := range 20 + seed%80 {
			steps = append(steps, step)
		}
		why, trace, expired := federate(seed, steps)
		if allExpired += expired; why == "" {
			continue
		}
		failures++
		for before := 0; before != len(steps); {
			before = len(steps)
			for i := len(steps) - 1; i >= 0; i-- {
				fewer := slices.Delete(slices.Clone(steps), i, i+1)
				if still, shorter, _ := federate(seed, fewer); still != "" {
					steps, why, trace = fewer, still, shorter
				}
			}
		}
		if t.Errorf("-first-seed %d: %s\n%s", seed, why, strings.Join(trace, "\n")); failures == maxFailures {
			return
		}
	}
	if *seeds >= 16 && allExpired < *seeds {
		t.Errorf("only %d records expired", allExpired)
	}
}
