package node

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"unicode"
)

// DefaultPort is where a node listens that joins another machine's cluster and
// was given no address.
const DefaultPort = "7410"

var errNotHere = errors.New("not an address of this machine")

const (
	anyLoopbackPort = "127.0.0.1:0"
	maxAddrBytes    = 255
)

// binding is where a node listens, and where it is dialled.
type binding struct {
	// Listen and Advertise are what the user asked for, or the defaults.
	Listen    string `json:"listen"`
	Advertise string `json:"advertise,omitempty"`
	// Port and Addr are what came of that: the port that was bound, and the
	// address that other nodes are told.
	Port int    `json:"port"`
	Addr string `json:"addr"`
}

// withFlags lays the user's flags over what the last start left. route is this
// machine's address on the way to a cluster that it is joining, if it is.
func (b binding) withFlags(listen, advertise string, route netip.Addr) binding {
	if listen != "" && listen != b.Listen {
		b = binding{Listen: listen}
	}
	b.Advertise = cmp.Or(advertise, b.Advertise)
	if route.IsValid() && !route.IsLoopback() {
		b.Listen = cmp.Or(b.Listen, ":"+DefaultPort)
	}
	// A cluster that is reached on loopback has no use for other interfaces.
	b.Listen = cmp.Or(b.Listen, anyLoopbackPort)
	return b
}

// forEdge is where an edge listens that was given no address. Only other edges
// have a use for dialling it, so if the default port is taken any will do.
func forEdge() binding {
	port, _ := strconv.Atoi(DefaultPort)
	return binding{Listen: ":0", Port: port}
}

// bind listens, and fills in Port and Addr.
func (b *binding) bind(route netip.Addr) (net.Listener, error) {
	if b.Advertise != "" {
		if err := checkAdvertised(b.Advertise); err != nil {
			return nil, err
		}
	}
	listener, err := b.listen()
	if err != nil {
		return nil, err
	}
	bound := listener.Addr().(*net.TCPAddr).AddrPort()
	if b.Addr, err = b.advertised(bound, route, localAddrs()); err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	b.Port = int(bound.Port())
	return listener, nil
}

func (b binding) listen() (net.Listener, error) {
	host, port, err := net.SplitHostPort(b.Listen)
	if _, notPort := strconv.ParseUint(port, 10, 16); err != nil || notPort != nil {
		return nil, fmt.Errorf("--listen %q is not HOST:PORT: write it like 192.0.2.7:%s, or :%[2]s for every interface", b.Listen, DefaultPort)
	}
	// A port that was left to chance is kept if it can be. Peers hear of a new one.
	if port == "0" {
		if listener, err := net.Listen("tcp", net.JoinHostPort(host, strconv.Itoa(b.Port))); err == nil {
			return listener, nil
		}
	}
	listener, err := net.Listen("tcp", b.Listen)
	_, unresolved := errors.AsType[*net.DNSError](err)
	switch {
	case err == nil:
		return listener, nil
	case errors.Is(err, syscall.EADDRINUSE):
		return nil, fmt.Errorf("cannot listen on %s, since the port is in use: stop what is using it, or choose another with --listen", b.Listen)
	case errors.Is(err, syscall.EADDRNOTAVAIL), unresolved:
		return nil, fmt.Errorf("cannot listen on %s, which is %w: give --listen one that is, and --advertise the one that other nodes dial", b.Listen, errNotHere)
	}
	return nil, fmt.Errorf("%w: choose another address with --listen", err)
}

// advertised returns the address to tell other nodes. local holds the addresses
// at which other machines might reach this one.
func (b binding) advertised(bound netip.AddrPort, route netip.Addr, local []netip.Addr) (string, error) {
	port := strconv.Itoa(int(bound.Port()))
	switch ip := bound.Addr().Unmap(); {
	case b.Advertise != "":
		return b.Advertise, nil
	case ip.IsLoopback(): // a host's own name often resolves to this
		return net.JoinHostPort(ip.String(), port), nil
	case !ip.IsUnspecified():
		host, _, err := net.SplitHostPort(b.Listen)
		return net.JoinHostPort(host, port), err
	}

	// The node listens on every interface, so one has to be chosen.
	last, _ := netip.ParseAddrPort(b.Addr)
	likely := slices.DeleteFunc(slices.Clone(local), netip.Addr.Is6)
	if len(likely) == 0 {
		likely = local
	}
	var ip netip.Addr
	switch {
	case slices.Contains(local, last.Addr()):
		ip = last.Addr()
	case route.IsValid() && !route.IsLoopback():
		ip = route
	case len(likely) == 1:
		ip = likely[0]
	case last.IsValid(): // a member starts even with its network down
		ip = last.Addr()
	case route.IsValid():
		ip = route
	default:
		return "", fmt.Errorf("cannot tell at which address other machines reach this one (it has %d: %v): name it with --advertise HOST:%s", len(local), local, port)
	}
	return net.JoinHostPort(ip.String(), port), nil
}

// checkAdvertised accepts an address that another node could dial.
func checkAdvertised(addr string) error {
	host, port, _ := net.SplitHostPort(addr)
	number, err := strconv.ParseUint(port, 10, 16)
	odd := strings.ContainsFunc(addr, func(r rune) bool { return r <= ' ' || r >= unicode.MaxASCII })
	if err != nil || number == 0 || host == "" || net.ParseIP(host).IsUnspecified() || odd || len(addr) > maxAddrBytes {
		return fmt.Errorf("--advertise %q is not an address that other nodes can dial: write it like node.example.com:%s", addr, DefaultPort)
	}
	return nil
}

func isLoopback(addr string) bool {
	host, _, _ := net.SplitHostPort(addr)
	return host == "localhost" || net.ParseIP(host).IsLoopback()
}

// routeTo returns this machine's address on the way to the first of addrs that
// it has a route to. Connecting a UDP socket sends nothing.
func routeTo(addrs []string) (netip.Addr, error) {
	var errs []error
	for _, addr := range addrs {
		conn, err := net.Dial("udp", addr)
		if err == nil {
			return conn.LocalAddr().(*net.UDPAddr).AddrPort().Addr().Unmap(), conn.Close()
		}
		errs = append(errs, err)
	}
	return netip.Addr{}, fmt.Errorf("this machine has no route to the token's cluster: check its network (%w)", errors.Join(errs...))
}

// localAddrs returns the addresses of the interfaces that lead off this machine.
// Interfaces that cannot be read are as good as down.
func localAddrs() []netip.Addr {
	var local []netip.Addr
	interfaces, _ := net.Interfaces()
	for _, i := range interfaces {
		addrs, _ := i.Addrs()
		for _, addr := range addrs {
			prefix, err := netip.ParsePrefix(addr.String())
			if err == nil && i.Flags&net.FlagRunning != 0 && prefix.Addr().IsGlobalUnicast() {
				local = append(local, prefix.Addr())
			}
		}
	}
	return local
}
