import qrgap


def mine(model):
    return qrgap.QRPolicy(2, round(model.demand_rate) + 1, 1)
