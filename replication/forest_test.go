package replication

import (
	"fmt"
	"math/rand/v2"
	"path"
	"slices"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
	"github.com/fluidfs/fluidfs/meta"
)

func TestAPinCrossesGrafts(t *testing.T) {
	withEdge(t, func(t *testing.T, c *cluster, core, edge *node) {
		p := noise("a", 4, kib)
		c.mkdir("/d")
		c.container("/d/before", on(1))
		c.container("/outside", on(1))
		c.container("/outside/inner", on(1))
		core.write("/d/before/a", p[0])
		core.write("/outside/inner/a", p[1])
		edge.pin("/d")
		edge.want(blobstore.Pinned, p[0])

		c.container("/d/before/after", on(1))
		core.write("/d/before/after/a", p[2])
		late, charter := c.charter("/d/late", on(1)) // its graft comes before its state
		c.top.commit(nil, charter.Graft())
		settle()
		edge.want(blobstore.Pinned, p[2])
		edge.wantAbsent(p[1])
		wantError(t, edge.Pin(t.Context(), "/d", nil), errBehind)
		late.begin(charter.Genesis(time.Now()))
		core.write("/d/late/a", p[3])
		c.rename("/outside", "/d/moved")
		settle()
		edge.want(blobstore.Pinned, p[:4]...)

		_, err := edge.Evict(t.Context(), "/d/moved/inner/a")
		wantAdvice(t, err, `unpin "/d"`)
		edge.pin("/d/moved/inner")
		c.rename("/d/moved", "/back")
		must(t, edge.Unpin("/d"))
		edge.wantPins("/back/inner")
		edge.want(blobstore.Pinned, p[1])
		edge.want(0, p[0], p[2], p[3])
	})
}

// transfer renames a file to another container.
func (n *node) transfer(from, to string) {
	c, t := n.c, n.c.t
	source, destination := c.logOf(from), c.logOf(to)
	_, version, err := current(n.c.forest, source.id, c.inode(from).Ino)
	must(t, err)
	holders, err := n.in(destination).secure(version.Recipe)
	must(t, err)
	prepare, err := meta.Tree{Reader: source.state}.Prepare(meta.Rename{
		FromDir: c.parent(from), FromName: path.Base(from), ToDir: c.parent(to), ToName: path.Base(to),
	}, nil)
	must(t, err)
	destination.commit(holders, prepare)
	transfers, err := meta.Tree{Reader: destination.state}.Transfers()
	must(t, err)
	source.commit(nil, transfers[0].Depart())
	settle()
	verdict, err := meta.Tree{Reader: source.state}.Verdict(transfers[0])
	must(t, err)
	destination.apply(meta.Command{Origin: ident.First, Notice: verdict})
}

func TestAFileKeepsItsPinInAnotherContainer(t *testing.T) {
	simulate(t, 1, 4, func(_ *testing.T, c *cluster, n []*node) {
		edge, first, second := n[4], mixed("first"), []byte("second")
		c.container("/c", on(2, 3, 4))
		n[0].write("/a", first...)
		edge.pin("/a")
		n[3].halt()
		edge.transfer("/a", "/c/a")
		n[0].write("/c/a", second)
		n[3].start()
		settle()
		n[3].want(blobstore.Held, append(first, second)...)
		edge.wantPins("/c/a")
		edge.want(blobstore.Pinned, second)
		for _, n := range n {
			n.wantCaughtUp(true)
		}
	})
}

// mark is a log as it once was.
type mark struct {
	state      *kv.Overlay
	seq, index uint64
}

func (l *log) mark() mark { return mark{l.state, l.seq, l.index} }

// failOver cuts a log back to what it was, and starts a generation there.
func (l *log) failOver(was mark, generation uint64) {
	l.state, l.seq, l.index = was.state, was.seq, was.index
	l.change(func(next *kv.Overlay) error {
		_, err := meta.Failover(next, l.index, generation, 1)
		return err
	})
}

func TestCursorsGoBackAfterAFailover(t *testing.T) {
	for name, generations := range map[string][]uint64{"one": {1}, "two in a row": {3, 5}} {
		t.Run(name, func(t *testing.T) {
			simulate(t, 3, 1, func(t *testing.T, c *cluster, n []*node) {
				p := noise("a", 3, kib)
				kept, dropped, instead := p[0], p[1], p[2]
				n[0].write("/a", kept)
				n[0].write("/b")
				n[3].pin("/a")
				n[3].pin("/b")
				base := c.top.mark()
				for range 5 {
					n[0].write("/a", dropped)
				}
				time.Sleep(2 * saveInterval)
				must(t, n[3].rebuildMarks())
				n[3].want(0, kept)

				n[2].halt()
				c.top.failOver(base, generations[0])
				n[0].write("/b", instead)
				for _, generation := range generations[1:] {
					c.top.failOver(c.top.mark(), generation)
				}
				n[2].start()
				n[2].wantCaughtUp(false)
				settle()
				n[2].wantCaughtUp(true)
				n[2].wantDurable(blobstore.Held, instead)
				n[3].want(blobstore.Pinned, kept, instead)
			})
		})
	}
}

func TestNothingIsLostByMovesAndPowerLosses(t *testing.T) {
	for seed := range uint64(3) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			simulate(t, 3, 2, func(t *testing.T, c *cluster, n []*node) {
				random := rand.New(rand.NewPCG(seed, 0))
				dirs := []string{"/", "/c/"}
				logs := []*log{c.top, c.container("/c", on(3, 4, 5))}
				written := make([][][]byte, len(logs))
				for step := range 30 {
					i, someone := random.IntN(len(logs)), n[random.IntN(len(n))]
					switch random.IntN(6) {
					case 0:
						voters := c.ids()
						random.Shuffle(len(voters), func(a, b int) { voters[a], voters[b] = voters[b], voters[a] })
						c.assign(logs[i], on(voters[:1+2*random.IntN(2)]...))
					case 1:
						someone.cutPower()
						someone.start()
					case 2:
						time.Sleep(time.Duration(random.Int64N(int64(saveInterval))))
					default:
						pieces := noise(fmt.Sprint(step), 1+random.IntN(40), 200)
						someone.write(fmt.Sprint(dirs[i], random.IntN(3)), pieces...)
						written[i] = append(written[i], pieces...)
					}
				}
				for _, l := range logs {
					c.assign(l, on(2, 3, 4))
				}
				time.Sleep(maxRetryPause)
				for _, holder := range n[1:4] {
					holder.wantCaughtUp(true)
					holder.wantStranded(1, Shortfall{})
					for _, piece := range slices.Concat(written...) {
						if info, _, err := holder.store.Stat(chunk.Sum(piece)); err != nil || info.Why&blobstore.Held == 0 {
							t.Fatalf("node %d keeps a piece for reasons %03b (error %v)", holder.id, info.Why, err)
						}
					}
				}
			})
		})
	}
}
