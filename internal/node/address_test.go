package node

import (
	"log/slog"
	"net"
	"net/netip"
	"strings"
	"testing"
)

func ips(texts string) (list []netip.Addr) {
	for text := range strings.FieldsSeq(texts) {
		list = append(list, netip.MustParseAddr(text))
	}
	return list
}

func TestFlagsAreLaidOverTheLastStart(t *testing.T) {
	last := binding{Listen: ":7000", Advertise: "a.example:1", Port: 7000, Addr: "a.example:1"}
	for name, c := range map[string]struct {
		last                     binding
		listen, advertise, route string
		want                     binding
	}{
		"a founder":            {want: binding{Listen: "127.0.0.1:0"}},
		"a joiner":             {route: "192.0.2.7", want: binding{Listen: ":7410"}},
		"a joiner on loopback": {route: "127.0.0.1", want: binding{Listen: "127.0.0.1:0"}},
		"a joiner's choice":    {route: "192.0.2.7", listen: ":1", want: binding{Listen: ":1"}},
		"no flags":             {last: last, want: last},
		"the same --listen":    {last: last, listen: ":7000", want: last},
		"a new --listen":       {last: last, listen: ":7001", want: binding{Listen: ":7001"}},
		"a new --advertise":    {last: last, advertise: "b.example:2", want: binding{":7000", "b.example:2", 7000, "a.example:1"}},
	} {
		route, _ := netip.ParseAddr(c.route)
		if got := c.last.withFlags(c.listen, c.advertise, route); got != c.want {
			t.Errorf("%s: got %+v, want %+v", name, got, c.want)
		}
	}
}

func TestTheAdvertisedAddress(t *testing.T) {
	const everywhere, two = "[::]:7", "192.0.2.1 192.0.2.2"
	for name, c := range map[string]struct {
		binding
		bound, route, local string
		want                string // empty for a refusal
	}{
		"as asked":               {binding{Advertise: "a.example:1"}, everywhere, "", two, "a.example:1"},
		"a name is kept":         {binding{Listen: "a.example:0"}, "192.0.2.1:7", "", two, "a.example:7"},
		"a name for loopback":    {binding{Listen: "a.example:7"}, "127.0.1.1:7", "", two, "127.0.1.1:7"},
		"the way to the cluster": {binding{}, everywhere, "192.0.2.2", two, "192.0.2.2:7"},
		"the only interface":     {binding{}, everywhere, "", "2001:db8::1 192.0.2.1", "192.0.2.1:7"},
		"only IPv6":              {binding{}, everywhere, "", "2001:db8::1", "[2001:db8::1]:7"},
		"not loopback if it can": {binding{}, everywhere, "127.0.0.1", "192.0.2.1", "192.0.2.1:7"},
		"loopback if it must":    {binding{}, everywhere, "127.0.0.1", two, "127.0.0.1:7"},
		"as last time":           {binding{Addr: "192.0.2.2:6"}, everywhere, "", two, "192.0.2.2:7"},
		"the machine has moved":  {binding{Addr: "192.0.2.9:7"}, everywhere, "", "192.0.2.1", "192.0.2.1:7"},
		"the network is down":    {binding{Addr: "192.0.2.9:7"}, everywhere, "", "", "192.0.2.9:7"},
		"no telling":             {binding{}, everywhere, "", two, ""},
		"no interface":           {binding{}, everywhere, "", "", ""},
	} {
		route, _ := netip.ParseAddr(c.route)
		got, err := c.advertised(netip.MustParseAddrPort(c.bound), route, ips(c.local))
		if got != c.want || c.want == "" && !strings.Contains(err.Error(), "--advertise") {
			t.Errorf("%s: got %q (error %v), want %q", name, got, err, c.want)
		}
	}
}

func TestAddressesThatCannotBeDialled(t *testing.T) {
	for _, addr := range []string{"", "host", ":7", "host:0", "host:http", "host:65536", "0.0.0.0:7", "[::]:7", "a b:7", "\x1b:7", strings.Repeat("h", 254) + ":7"} {
		if checkAdvertised(addr) == nil {
			t.Errorf("%q is accepted", addr)
		}
	}
	for _, addr := range []string{"host:7", "192.0.2.1:65535", "[2001:db8::1]:7"} {
		must(t, checkAdvertised(addr))
	}
}

func TestAPortLeftToChanceGivesWay(t *testing.T) {
	squatter, err := net.Listen("tcp", anyLoopbackPort)
	must(t, err)
	defer squatter.Close()
	taken := squatter.Addr().(*net.TCPAddr).Port

	b := binding{Listen: anyLoopbackPort, Port: taken}
	listener, err := b.bind(netip.Addr{})
	must(t, err)
	defer listener.Close()
	if b.Port == taken || b.Addr != listener.Addr().String() {
		t.Errorf("with port %d taken, the binding is %+v", taken, b)
	}
}

func TestAnEdgeStartsAlthoughItsAddressIsGone(t *testing.T) {
	d := newDisk()
	must(t, open(t, d, "birch", invite(t, open(t, newDisk(), "ash", nil), true)).tearDown())
	who, err := readIdentity(d)
	must(t, err)
	who.Binding = binding{Listen: "192.0.2.7:7410"}

	config := Config{Settings: Settings{Log: slog.New(slog.DiscardHandler)}}
	wantError(t, Daemon{Listen: "192.0.2.8:7410"}.listen(&config, who), "not an address of this machine")
	must(t, Daemon{}.listen(&config, who))
	defer config.Listener.Close()
	if addr := config.Listener.Addr().String(); !isLoopback(addr) || config.binding != who.Binding {
		t.Errorf("it listens on %s, and remembers %+v", addr, config.binding)
	}
}
