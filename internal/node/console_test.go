package node

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/bypath"
	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/meter"
	"github.com/fluidfs/fluidfs/replication"
	"github.com/fluidfs/fluidfs/web"
)

func (c *computer) says(level control.Level, text string, ready bool) {
	c.w.t.Helper()
	c.w.eventually(func() error {
		if h := c.status().Health; h.Level != level || !strings.Contains(h.Summary, text) || (c.served.Ready() == nil) != ready {
			return fmt.Errorf("%s says %+v and, of being ready, %t", c.Name, h, c.served.Ready() == nil)
		}
		return nil
	})
}

func TestHealthFollowsAClusterThroughItsTroubles(t *testing.T) {
	simulate(t, func(w *world) {
		ash := w.core("ash")
		ash.says(control.Notice, "only one machine keeps your files", true)
		birch, cedar, laptop := w.core("birch"), w.core("cedar"), w.edge("laptop")
		w.must(ash.write("/f", "one"))
		w.show(files{"f": "one"}, laptop)
		ash.says(control.OK, "everything written here is committed", true)
		laptop.says(control.OK, "safe", true)

		laptop.unplug()
		laptop.says(control.Notice, "out of reach, and everything written here has been committed", true)
		w.must(laptop.write("/f", "two"), ash.write("/f", "three"))
		laptop.says(control.Warning, "only on this machine", true)
		ash.says(control.OK, "safe", true)

		cedar.unplug()
		ash.says(control.Warning, "while cedar is down", true)
		birch.unplug()
		ash.says(control.Danger, "your files cannot be used here", false)

		w.heal()
		ash.says(control.Notice, "1 conflict is open", true)
		w.must(ash.Resolve(w.t.Context(), "/f", control.KeepOriginal))
		ash.says(control.OK, "safe", true)

		time.Sleep(3 * time.Minute) // for the logs to fall asleep
		for _, c := range w.running() {
			if h := c.status().Health; h.Level != control.OK || c.served.Ready() != nil {
				t.Errorf("when idle, %s says %+v and %v", c.Name, h, c.served.Ready())
			}
		}
	})
}

func TestHealthNamesTheWorst(t *testing.T) {
	s := control.Status{Settled: true, Standing: control.Standing{Consistency: control.Strong, Connection: control.ToCore}}
	s.Containers = []control.Container{{Path: "/", Voters: []string{"a", "b", "c"}}, {Path: "/x\xff", Voters: []string{"a", "b", "c"}}}
	var own faults
	lacks := func(cause control.Cause, node string) func() {
		return func() { s.BelowPolicy = append(s.BelowPolicy, control.Deficit{Cause: cause, Node: node, Bytes: 1}) }
	}
	for _, step := range []struct {
		worsen func()
		level  control.Level
		text   string
	}{
		{func() { s.Shared.Ops = 1 }, control.OK, "have yet to commit"},
		{func() { s.OnlyHere.DirtyFiles = 1 }, control.OK, "only on this machine"},
		{func() { s.Warnings = []string{"a certificate is about to expire."} }, control.Notice, "a warning"},
		{func() { s.Settled = false }, control.Notice, "catching up"},
		{func() { s.Containers[1].Sites = []string{"a"} }, control.Notice, `only one machine keeps the files in "/x\xff"`},
		{lacks(control.Rebuilding, "a"), control.Warning, "while a is catching up"},
		{lacks(control.TooFewSites, ""), control.Warning, "too few sites"},
		{func() { s.Nodes = []control.Member{{Name: "a"}, {Name: "spare"}} }, control.Warning, "while a is down"},
		{lacks(control.NodeDown, "b"), control.Warning, "while b is down"},
		{lacks(control.NodeDown, "c"), control.Warning, "while b, c are down"},
		{func() { s.Containers[0].State = control.Unstable }, control.Warning, `the files in "/" may lack`},
		{lacks(control.Waiting, "a"), control.Warning, "only on nodes that are out of reach"},
		{func() { s.Consistency, s.Containers[1].State = control.Eventual, control.Unavailable }, control.Warning, `"/x\xff" cannot commit`},
		{func() { own.stalled = errEdge }, control.Warning, "held up"},
		{func() { s.Consistency = control.Strong }, control.Danger, `the files in "/x\xff" cannot be used`},
		{func() { own.full = errEdge }, control.Danger, "no room"},
		{func() { own.unreadable = errEdge }, control.Danger, "check its disk"},
		{lacks(control.ContentLost, "a"), control.Danger, "is lost"},
	} {
		step.worsen()
		if h := healthOf(s, own); h.Level != step.level || !strings.Contains(h.Summary, step.text) {
			t.Errorf("got %+v, want %s with %q", h, step.level, step.text)
		}
	}
}

func TestCatchingUpHidesNoLoss(t *testing.T) {
	for _, standing := range []replication.Standing{replication.Behind, replication.Stalled, replication.KeepingUp} {
		if cause, _ := causeOf(replication.Arrears{Standing: standing, Lost: true}); cause != control.ContentLost {
			t.Errorf("with the standing %v, a loss shows as %q", standing, cause)
		}
	}
}

func TestAVoterThatIsDownCountsThoughItKeepsNoContent(t *testing.T) {
	simulate(t, func(w *world) {
		ash, _, cedar := w.core("ash"), w.core("birch"), w.core("cedar")
		w.must(ash.AmendPolicy(w.t.Context(), "/", control.Amendment{Durability: &control.Durability{Copies: 2, At: "ash,birch"}}))
		ash.says(control.OK, "safe", true)
		cedar.unplug()
		ash.says(control.Warning, "while cedar is down", true)
	})
}

func TestTuningTakesEffectAtOnceAndEndsWithTheNode(t *testing.T) {
	const fileBytes, slow = 4 << 20, 256 << 10
	simulate(t, func(w *world) {
		ash, laptop := w.core("ash"), w.edge("laptop")
		atStart := laptop.served.Tunable().Current
		for _, spoil := range []func(*web.Tuning){
			func(t *web.Tuning) { t.CacheBytes = MinCacheBytes - 1 },
			func(t *web.Tuning) { t.UploadBytesPerSecond = -1 },
			func(t *web.Tuning) { t.DownloadBytesPerSecond = MinBytesPerSecond - 1 },
			func(t *web.Tuning) { t.Strategy = "psychic" },
		} {
			tuning := web.Tuning{CacheBytes: MinCacheBytes, Strategy: "uniform"}
			if spoil(&tuning); laptop.served.Tune(tuning) == nil || laptop.served.Tunable().Current != atStart {
				t.Errorf("%+v led to %+v", tuning, laptop.served.Tunable().Current)
			}
		}
		limited := web.Tuning{CacheBytes: 1 << 30, UploadBytesPerSecond: slow, DownloadBytesPerSecond: slow, Strategy: "uniform"}
		if w.must(laptop.served.Tune(limited)); laptop.served.Tunable().Current != limited || laptop.served.Tunable().AtStart != atStart {
			t.Errorf("the settings are %+v", laptop.served.Tunable())
		}
		w.must(ash.write("/down", noise(1, fileBytes)))
		ash.commit()
		for flow, transfer := range map[meter.Flow]func(){
			meter.Received: func() { w.must(laptop.pin("/down"), laptop.Unpin(w.t.Context(), "/down")) },
			meter.Sent:     func() { w.must(laptop.write("/up", noise(2, fileBytes))); laptop.commit() },
		} {
			began := time.Now()
			transfer()
			if took, counted := time.Since(began), laptop.meter.Totals().Bytes[flow]; took < fileBytes/slow*time.Second/2 || counted < fileBytes {
				t.Errorf("flow %d took %v, and counted %d bytes", flow, took, counted)
			}
		}
		limited.CacheBytes = MinCacheBytes
		w.must(laptop.served.Tune(limited))
		w.eventually(func() error {
			if space := laptop.status().Space; space.StoredBytes > fileBytes+MinCacheBytes { // the marks of a pin outlast it
				return fmt.Errorf("the cache has not shrunk: %+v", space)
			}
			return nil
		})
		laptop.stop()
		if laptop.start(); laptop.served.Tunable().Current != atStart {
			t.Errorf("after a restart the settings are %+v", laptop.served.Tunable().Current)
		}
	})
}

func TestTheConsoleSeesWhatIsLocalAndWhoTalksToWhom(t *testing.T) {
	const fileBytes = 100 << 10
	simulate(t, func(w *world) {
		ash, birch, laptop := w.core("ash"), w.core("birch"), w.edge("laptop")
		_, err := ash.paths().Write(w.t.Context(), bypath.Write{Verb: bypath.Put, Path: "/tiny", Data: []byte("x")}) // within its recipe
		w.must(err, ash.mkdir("/d"), ash.write("/d/pinned", noise(1, fileBytes)), ash.write("/remote", noise(2, fileBytes)))
		ash.commit()
		w.must(laptop.pin("/d"))

		tree := laptop.paths()
		draft, err := tree.NewDraft(w.t.Context(), "/own")
		w.must(err, draft.Append(w.t.Context(), []byte(noise(3, fileBytes))))
		_, err = tree.Write(w.t.Context(), bypath.Write{Verb: bypath.Put, Path: "/own", Draft: draft})
		w.must(err, draft.Close(w.t.Context()))
		if totals := laptop.meter.Totals(); totals.Bytes[meter.Written] != fileBytes || totals.Calls.Count() != 1 {
			t.Errorf("an upload counts as %+v", totals)
		}
		got, err := laptop.Presences(w.t.Context(), []string{"/d", "/d/pinned", "/remote", "/tiny", "/own", "/absent"})
		if want := []replication.Presence{
			{Pinned: true}, {Pinned: true, Counted: true, Bytes: fileBytes, LocalBytes: fileBytes}, {Counted: true, Bytes: fileBytes},
			{Counted: true, Bytes: 1, LocalBytes: 1}, {Counted: true, Bytes: fileBytes, LocalBytes: fileBytes}, {},
		}; err != nil || !slices.Equal(got, want) {
			t.Errorf("got %+v, %v", got, err)
		}

		time.Sleep(10 * time.Second)
		g, rounds := birch.Graph(w.t.Context()), uint64(0)
		for _, l := range g.Links {
			if rounds += l.Rounds; l.From == l.To || l.RTTMillis < 2*float64(wideDelay.Milliseconds()) {
				t.Errorf("there is the link %+v", l)
			}
		}
		if len(g.Links) != 6 || len(g.Silent) != 0 || rounds == 0 {
			t.Errorf("the graph is %+v", g)
		}
		laptop.unplug()
		if g := birch.Graph(w.t.Context()); !slices.Equal(g.Silent, []string{"laptop"}) || len(g.Links) != 4 {
			t.Errorf("just after a node has gone, the graph is %+v", g)
		}
	})
}

func TestOnlyALiveTokenOpensTheMetrics(t *testing.T) {
	simulate(t, func(w *world) {
		ash := w.core("ash")
		issue := func(ttl time.Duration) control.IssuedToken {
			token, err := ash.CreateToken(w.t.Context(), control.TokenRequest{Prefix: "/none", Rights: []string{"read"}, TTL: ttl})
			w.must(err)
			return token
		}
		good, brief, revoked := issue(time.Hour), issue(time.Second), issue(time.Hour)
		_, err := ash.RevokeToken(w.t.Context(), revoked.ID)
		w.must(err)
		time.Sleep(2 * time.Second)
		for text, want := range map[string]bool{good.Text: true, brief.Text: false, revoked.Text: false, "": false} {
			if ash.HonoursToken(text) != want {
				t.Errorf("%q is honoured: %v", text, !want)
			}
		}
	})
}
