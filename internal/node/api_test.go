package node

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"sync"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/client"
	"github.com/fluidfs/fluidfs/internal/control"
)

// serve has computers serve the API, on ports that no cut between nodes affects.
func (w *world) serve(group ...*computer) (addrs []string, stop func()) {
	var stops []func() error
	for _, c := range group {
		p := &port{net: w.net, addr: c.Name + ":" + exampleAPIPort, site: c.Site}
		w.net.change(func() { w.net.ports[p.addr] = p })
		addrs, stops = append(addrs, p.addr), append(stops, c.ServeAPI(p.listen()))
	}
	return addrs, func() {
		for _, stop := range stops {
			w.must(stop())
		}
	}
}

// Sessions append to files in three containers and read them, each next to an edge. The
// edges are cut off in turn and go on with work of their own, and a container moves. Each
// read must keep its guarantee, as Pileus defines it, and each append take effect once.
func TestSessionsKeepTheirGuaranteesAtRealNodes(t *testing.T) {
	simulate(t, func(w *world) {
		ctx, a := w.t.Context(), w.core("a")
		w.join("b", false, nil)
		for _, name := range []string{"a2", "a3"} {
			w.join(name, false, []func(*computer){atSite("a")})
		}
		edges := []*computer{w.edge("e"), w.edge("f")}
		w.must(a.CreateContainer(ctx, "/x", control.Policy{}, control.Owner{}), a.CreateContainer(ctx, "/y", control.Policy{}, control.Owner{}))
		w.settle()
		addrs, stop := w.serve(a, w.computers[1], edges[0], edges[1])
		defer stop()
		token, err := a.CreateToken(ctx, control.TokenRequest{Prefix: "/", Rights: []string{"read", "write"}, TTL: time.Hour, Addresses: addrs})
		w.must(err)

		j := judge{T: w.t, random: rand.New(rand.NewPCG(1, 6)), files: map[string][]appended{}, met: map[client.Consistency]int{}}
		for i := range 4 {
			edge := edges[i%2]
			c, err := client.New(client.Config{
				Token: token.Text, Addrs: append([]string{addrs[2+i%2]}, addrs[:2]...), Dial: (&port{net: w.net, site: edge.Site}).dial,
			})
			w.must(err)
			defer c.Close()
			session, err := c.Session(client.SLA{{Consistency: client.Eventual}})
			w.must(err)
			j.users = append(j.users, &user{session, sizes{}, sizes{}, sizes{}})
		}

		for round, site := range []string{"a", ""} {
			before, err := a.containerAt(ctx, "/x")
			w.must(err)
			var moving sync.WaitGroup
			moving.Go(func() {
				if err := a.MoveContainer(ctx, "/x", control.Destination{Site: site}); err != nil {
					w.t.Error(err)
				}
			})
			j.steps(25)
			edge := edges[round%2]
			w.cut(edge)
			j.steps(50)
			w.must(edge.write(fmt.Sprint("y/offline", round), "x"))
			j.steps(15)
			w.heal()
			moving.Wait()
			if now, err := a.containerAt(ctx, "/x"); err != nil || now.Subquorum == before.Subquorum {
				w.t.Errorf("it has not moved: %+v, %v", now, err)
			}
		}
		for _, edge := range edges {
			edge.commit()
		}
		for path, history := range j.files {
			if got, err := a.read(path); len(got) != len(history) {
				w.t.Errorf("%s has %d bytes after %d appends (%v)", path, len(got), len(history), err)
			}
		}
		// To refuse every read, or to make each a strong one, would keep every guarantee.
		if w.t.Logf("%d reads were stale, of %v", j.stale, j.met); len(j.met) < len(guarantees) || j.stale == 0 {
			w.t.Fail()
		}
	})
}

const staleness = 500 * time.Millisecond

var guarantees = []client.Consistency{client.Strong, client.Causal, client.Bounded(staleness), client.ReadMyWrites, client.Monotonic, client.Eventual}

// sizes names a version of each of some files, which grow by a byte at a time.
type sizes map[string]int

func (s sizes) raise(to sizes) {
	for path, size := range to {
		s[path] = max(s[path], size)
	}
}

type appended struct {
	returned time.Time
	past     sizes // what causally precedes it
}

type user struct {
	*client.Client
	wrote, read, past sizes
}

// judge knows nothing of positions.
type judge struct {
	*testing.T
	random *rand.Rand
	users  []*user
	files  map[string][]appended
	met    map[client.Consistency]int
	stale  int
}

func (j *judge) steps(count int) {
	paths := []string{"/f", "/x/f", "/x/d/f", "/y/f"}
	for range count {
		u, path := j.users[j.random.IntN(len(j.users))], paths[j.random.IntN(len(paths))]
		if dice := j.random.IntN(len(guarantees) + 2); dice < len(guarantees) {
			j.get(u, path, guarantees[dice])
		} else {
			j.append(u, path)
		}
	}
}

func (j *judge) append(u *user, path string) {
	result, err := u.Append(j.Context(), path, []byte{0})
	size := len(j.files[path]) + 1
	if err != nil || !result.Committed || result.Size != int64(size) {
		j.Fatalf("append %d to %s gave %+v, %v", size, path, result, err)
	}
	j.files[path] = append(j.files[path], appended{time.Now(), maps.Clone(u.past)})
	u.wrote[path], u.past[path] = size, size
}

func (j *judge) get(u *user, path string, guarantee client.Consistency) {
	history := j.files[path]
	owed := map[client.Consistency]int{
		client.Strong: len(history), client.Causal: u.past[path], client.ReadMyWrites: u.wrote[path], client.Monotonic: u.read[path],
	}
	for i, write := range history {
		if time.Since(write.returned) >= staleness {
			owed[client.Bounded(staleness)] = i + 1
		}
	}
	var outcome client.Outcome
	data, _, err := u.Get(j.Context(), path, client.WithSLA(client.SLA{{Consistency: guarantee, Latency: 300 * time.Millisecond, Utility: 1}}), client.Report(&outcome))
	switch {
	case errors.Is(err, client.ErrUnmet): // as when it has seen both sides of a cut
		return
	case err != nil && !errors.Is(err, fs.ErrNotExist), len(data) < owed[guarantee], len(data) > len(history):
		j.Fatalf("a %v read of %s at %s gave %d bytes, %v; want %d to %d", guarantee, path, outcome.Node, len(data), err, owed[guarantee], len(history))
	case len(data) < len(history):
		j.stale++
	}
	j.met[guarantee]++
	u.read.raise(sizes{path: len(data)})
	u.past.raise(u.read)
	for _, write := range history[:len(data)] {
		u.past.raise(write.past)
	}
}
