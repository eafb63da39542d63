package node

import (
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/control"
)

var (
	chaosSeeds     = flag.Uint64("seeds", 2, "how many seeds TestRandomWorkUnderRandomFaults runs")
	firstChaosSeed = flag.Uint64("firstseed", 1, "the first of them")
	chaosSteps     = flag.Int("steps", 50, "how many steps each takes")
)

// TestRandomWorkUnderRandomFaults has nodes of every kind change a few names while
// they are cut off, stopped, killed and lose power. Once all are back they must show
// one well-formed tree, which has all that was acknowledged, except for what somebody
// saw and then replaced or deleted.
//
// A seed fixes the steps, but not the order in which goroutines run.
func TestRandomWorkUnderRandomFaults(t *testing.T) {
	for seed := *firstChaosSeed; seed < *firstChaosSeed+*chaosSeeds; seed++ {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			simulate(t, func(w *world) {
				c := &chaos{world: w, rng: rand.New(rand.NewPCG(seed, 0))}
				defer c.tellIfFailed()
				c.populate()
				for range *chaosSteps {
					c.step()
				}
				c.note("the end")
				w.heal()
				for _, m := range w.computers {
					if m.Node == nil {
						m.start()
					}
				}
				c.judge(c.agreedTree())
			})
		})
	}
}

type chaos struct {
	*world
	tally
	rng   *rand.Rand
	steps []string
}

func (c *chaos) note(format string, args ...any) {
	c.steps = append(c.steps, time.Now().Format("04:05.000 ")+fmt.Sprintf(format, args...))
}

func (c *chaos) tellIfFailed() {
	if c.t.Failed() {
		c.t.Log("the steps were:\n" + strings.Join(c.steps, "\n"))
	}
}

func pick[T any](rng *rand.Rand, from ...T) T { return from[rng.IntN(len(from))] }

func (c *chaos) populate() {
	c.timeout, c.logBytes = 2*time.Second, pick[int64](c.rng, 0, 4<<10)
	c.join("strong", false, nil)
	if c.rng.IntN(3) > 0 {
		c.join("eventual", false, []func(*computer){withMode(control.Eventual), encrypted})
		c.join("third", false, []func(*computer){withMode(pick(c.rng, control.Strong, control.Eventual))})
	}
	c.join("ash", true, []func(*computer){encrypted})
	c.join("birch", true, []func(*computer){firewalled})
	c.join("cedar", true, []func(*computer){func(m *computer) { m.CacheBytes = MinCacheBytes }})
	c.settle()
	c.must(c.computers[0].CreateContainer(c.t.Context(), "/box", control.Policy{}, control.Owner{}))
	c.settle()
	for _, m := range c.computers {
		if c.rng.IntN(2) == 0 {
			c.must(m.pin("/"))
		}
	}
}

func (c *chaos) step() {
	time.Sleep(pick(c.rng, 0, 0, 5*time.Millisecond, 30*time.Millisecond, 200*time.Millisecond, time.Second))
	switch m, roll := pick(c.rng, c.computers...), c.rng.IntN(100); {
	case m.Node == nil:
		c.note("%s starts", m.Name)
		m.start()
	case roll < 7:
		group := slices.DeleteFunc(slices.Clone(c.computers), func(o *computer) bool { return o != m && c.rng.IntN(3) > 0 })
		c.cut(group...)
		for _, o := range group {
			c.note("%s is on island %d", o.Name, c.islands)
		}
	case roll < 8:
		c.note("all heals")
		c.heal()
	case roll < 10:
		c.note("%s is back", m.Name)
		c.heal(m)
	case roll < 11:
		c.note("%s stops", m.Name)
		m.stop()
	case roll < 12:
		c.note("%s is killed", m.Name)
		m.kill()
	case roll < 14:
		c.note("%s loses power", m.Name)
		m.losePower(c.rng)
		c.powerLost(m)
	case roll < 15:
		time.Sleep(12 * time.Second) // leases run out
	case roll < 16:
		_, err := m.Evict(c.t.Context(), "/")
		c.note("%s evicts: %v", m.Name, err)
	default:
		c.work(m)
	}
}

// agreedTree waits for all work to commit, and for all nodes to show the same.
func (c *chaos) agreedTree() (tree files) {
	for _, m := range c.computers {
		m.commit()
	}
	c.settle()
	for _, m := range c.computers {
		m.stands("it has nothing left", func(s control.Standing) bool { return s.OnlyHere.Ops+s.Shared.Ops+s.Carried.Ops == 0 })
	}
	first := c.computers[0]
	c.eventually(func() (err error) {
		if tree, err = first.files(); err != nil {
			return err
		}
		want, err := first.inodes()
		for _, m := range c.computers[1:] {
			content, filesErr := m.files()
			inodes, inodesErr := m.inodes()
			if err = errors.Join(err, filesErr, inodesErr); err == nil && (!maps.Equal(content, tree) || !maps.Equal(inodes, want)) {
				return fmt.Errorf("%s has%v%v\nbut %s has%v%v", first.Name, tree, want, m.Name, content, inodes)
			}
		}
		return err
	})
	for _, m := range c.computers[1:] {
		if got, want := m.conflicts(), first.conflicts(); !slices.Equal(got, want) {
			c.t.Errorf("%s lists the conflicts %v, and %s %v", m.Name, got, first.Name, want)
		}
	}
	return tree
}
