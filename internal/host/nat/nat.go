// Package nat finds the nftables rules that send a UDP port somewhere else. It
// reads those of iptables-nft too, and so Docker's. It changes nothing.
package nat

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
)

// Rules is the chains that a packet can meet on its way through destination NAT.
type Rules struct {
	conn   nftables.Conn
	chains []*nftables.Chain
	// read has the rules of each chain that has been looked at.
	read map[*nftables.Chain][]*nftables.Rule
}

// Read lists the chains in this network namespace. With an error, there are none.
func Read() (r *Rules, err error) {
	r = &Rules{read: make(map[*nftables.Chain][]*nftables.Rule)}
	r.chains, err = r.conn.ListChains()
	return r, err
}

// Diverting names the first rule that may divert a UDP packet for an address,
// which comes by one of some devices. It returns "" if there is none.
func (r *Rules) Diverting(to netip.AddrPort, devices []string) string {
	family := nftables.TableFamilyIPv6
	if to.Addr().Is4() {
		family = nftables.TableFamilyIPv4
	}
	for _, chain := range r.chains {
		atPrerouting := chain.Type == nftables.ChainTypeNAT && chain.Hooknum != nil && *chain.Hooknum == *nftables.ChainHookPrerouting
		if !atPrerouting || chain.Table.Family != family && chain.Table.Family != nftables.TableFamilyINet {
			continue
		}
		for _, device := range devices {
			rule, _ := r.walk(chain, &packet{to: to, device: device}, 0)
			if rule != "" {
				return rule
			}
		}
	}
	return ""
}

// walk returns the rule that may divert a packet, in a chain or those that it leads to.
// accepted means that a rule surely keeps the packet from all later ones.
func (r *Rules) walk(chain *nftables.Chain, p *packet, depth int) (diverting string, accepted bool) {
	const maxDepth = 16 // as in the kernel
	if chain == nil || depth > maxDepth {
		return "", false
	}
	for _, rule := range r.rulesOf(chain) {
		run := evaluation{packet: p, sets: func(name string) *members { return r.set(chain.Table, name) }}
		action := run.rule(rule.Exprs)
		if run.diverts(action) {
			return fmt.Sprintf("nft table %s %s, chain %s, handle %d", familyNames[chain.Table.Family], chain.Table.Name, chain.Name, rule.Handle), false
		}
		verdict, ok := action.(*expr.Verdict)
		if !ok {
			continue
		}
		if verdict.Kind == expr.VerdictJump || verdict.Kind == expr.VerdictGoto {
			diverting, accepted = r.walk(r.chain(chain.Table, verdict.Chain), p, depth+1)
		}
		switch {
		case diverting != "":
			return diverting, false
		case run.unsure:
		case accepted || verdict.Kind == expr.VerdictAccept:
			return "", true
		case verdict.Kind == expr.VerdictReturn || verdict.Kind == expr.VerdictGoto:
			return "", false
		}
		accepted = false
	}
	return "", false
}

var familyNames = map[nftables.TableFamily]string{
	nftables.TableFamilyIPv4: "ip", nftables.TableFamilyIPv6: "ip6", nftables.TableFamilyINet: "inet",
}

func (r *Rules) rulesOf(chain *nftables.Chain) []*nftables.Rule {
	if _, known := r.read[chain]; !known {
		r.read[chain], _ = r.conn.GetRules(chain.Table, chain) // it may have gone
	}
	return r.read[chain]
}

func (r *Rules) chain(table *nftables.Table, name string) *nftables.Chain {
	i := slices.IndexFunc(r.chains, func(c *nftables.Chain) bool {
		return c.Name == name && c.Table.Name == table.Name && c.Table.Family == table.Family
	})
	if i < 0 {
		return nil
	}
	return r.chains[i]
}

// set returns nil if it cannot be read.
func (r *Rules) set(table *nftables.Table, name string) *members {
	set, err := r.conn.GetSetByName(table, name)
	if err != nil {
		return nil
	}
	elements, err := r.conn.GetSetElements(set)
	if err != nil {
		return nil
	}
	return &members{elements: elements, intervals: set.Interval}
}
