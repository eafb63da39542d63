package integration

import (
	"context"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chromedp/cdproto/log"
	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/cdproto/page"
	"github.com/chromedp/cdproto/runtime"
	"github.com/chromedp/chromedp"
)

// browser is a headless Chromium at the nodes' consoles. Like a person, it finds things by their
// words. Its test fails if the page opens a script's dialog, logs an error, or asks anything of
// another origin.
type browser struct {
	t   *testing.T
	tab context.Context

	mu      sync.Mutex
	origins []string // of the consoles that it has been sent to
	faults  []string
}

func newBrowser(t *testing.T) *browser {
	t.Helper()
	b := &browser{t: t}

	// chromedp itself gives up the sandbox for root, and for nobody else.
	process, kill := chromedp.NewExecAllocator(context.Background(), slices.Concat(chromedp.DefaultExecAllocatorOptions[:],
		[]chromedp.ExecAllocatorOption{
			chromedp.ExecPath("chromium"), chromedp.StartTimeout(patience), chromedp.WindowSize(1280, 900), chromedp.DisableGPU,
			chromedp.Flag("force-prefers-reduced-motion", true), // a spinner is drawn in software
			// Whatever it is told to disable, Chromium calls services of its own. So no name or
			// address but the consoles' leads anywhere, and it has no proxy or bus to ask instead.
			// It still asks the kernel for a route to a public IPv6 address, which sends nothing.
			chromedp.Flag("host-resolver-rules", "MAP * ^NOTFOUND, EXCLUDE 127.0.0.1"), chromedp.Flag("no-proxy-server", true),
			chromedp.Flag("disable-quic", true), chromedp.Flag("disable-component-update", true),
			chromedp.Env("DBUS_SYSTEM_BUS_ADDRESS=disabled:", "DBUS_SESSION_BUS_ADDRESS=disabled:"),
		})...)
	b.tab, _ = chromedp.NewContext(process, chromedp.WithListener(b.watch))
	t.Cleanup(func() {
		kill()
		b.mu.Lock()
		defer b.mu.Unlock()
		for _, fault := range b.faults {
			t.Errorf("the page %s", fault)
		}
	})
	must(t, chromedp.Do(b.tab)) // the browser lasts as long as the context of its first call
	return b
}

// visit follows the link that fluidctl web prints.
func (b *browser) visit(n *node) {
	b.t.Helper()
	link, err := url.Parse(strings.TrimSpace(n.ctl("web")))
	must(b.t, err)
	b.mu.Lock()
	b.origins = append(b.origins, link.Scheme+"://"+link.Host+"/")
	b.mu.Unlock()
	b.do("open the link", chromedp.Navigate(link.String()))
}

func (b *browser) watch(event any) {
	b.mu.Lock()
	defer b.mu.Unlock()
	var fault string
	switch e := event.(type) {
	case *page.EventJavascriptDialogOpening:
		fault = fmt.Sprintf("opened a dialog: %q", e.Message)
	case *runtime.EventExceptionThrown:
		fault = fmt.Sprintf("threw %v", &chromedp.ExceptionError{ExceptionDetails: e.ExceptionDetails})
	case *runtime.EventConsoleAPICalled:
		fault = fmt.Sprintf("called console.%s", e.Type)
	case *log.EventEntryAdded:
		// A call may be refused while the cluster is slow. The page asks again, or shows that an action has failed.
		if refused := e.Entry.Source == "network" && strings.Contains(e.Entry.URL, "/api/"); e.Entry.Level == "error" && !refused {
			fault = fmt.Sprintf("logged %q about %s", e.Entry.Text, e.Entry.URL)
		}
	case *network.EventRequestWillBeSent:
		if !slices.ContainsFunc(b.origins, func(origin string) bool { return strings.HasPrefix(e.Request.URL, origin) }) {
			fault = "asked for " + e.Request.URL
		}
	}
	if fault != "" {
		b.faults = append(b.faults, fault)
	}
}

func (b *browser) do(what string, steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	ctx, cancel := context.WithTimeout(b.tab, patience)
	defer cancel()
	if err := chromedp.Do(ctx, steps...); err != nil {
		b.t.Fatalf("cannot %s: %v. The page says:\n%s", what, err, evaluate[string](b, "document.body.innerText"))
	}
}

func evaluate[T any](b *browser, expression string) T {
	b.t.Helper()
	ctx, cancel := context.WithTimeout(b.tab, patience)
	defer cancel()
	result, err := chromedp.Run(ctx, chromedp.Evaluate[T](expression, chromedp.EvalAwaitPromise))
	must(b.t, err)
	return result
}

// until waits for a function in the page to return something true.
func (b *browser) until(what, function string, args ...any) {
	b.t.Helper()
	b.do(what, chromedp.Func(func(ctx context.Context, t *chromedp.Target) error {
		// By default it would ask at each frame, and so have frames drawn all the time.
		_, err := chromedp.PollFunction[bool](function, chromedp.WithPollingArgs(args...),
			chromedp.WithPollingInterval(50*time.Millisecond), chromedp.WithPollingTimeout(0))(ctx, t)
		return err
	}))
}

// sees waits until the part of the page that a CSS selector names shows each of the texts.
func (b *browser) sees(part string, texts ...string) {
	b.t.Helper()
	b.until(fmt.Sprintf("see %q in %s", texts, part),
		`(part, texts) => texts.every((text) => document.querySelector(part)?.innerText.includes(text))`, part, texts)
}

// idle waits for every action to end well. A failure stays on the page.
func (b *browser) idle() {
	b.t.Helper()
	b.until("see every action end well", `() => !document.querySelector(".task:not(.ok)")`)
}

// press waits for a link, button or choice whose label begins so, and then gives it the focus and a key.
// Unlike the mouse, that cannot miss when something else on the page moves.
func (b *browser) press(part, label string) {
	b.t.Helper()
	b.until(fmt.Sprintf("find %q in %s", label, part), `(part, label) => {
		const found = [...document.querySelectorAll(part + " :is(a, button, label)")]
			.find((e) => (e.ariaLabel ?? e.innerText).trim().startsWith(label));
		const control = found?.control ?? found;
		control?.focus();
		return document.activeElement === control;
	}`, part, label)
	key := " "
	if evaluate[bool](b, `document.activeElement.matches("a, button")`) {
		key = "\r"
	}
	b.do("press "+label, chromedp.KeyEvent(key))
}
